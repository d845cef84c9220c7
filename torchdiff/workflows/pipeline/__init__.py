"""The stages that every job takes: Open, Inspect, Estimate, Plan, Run and Write."""
