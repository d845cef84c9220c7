"""Showing what a job did."""
