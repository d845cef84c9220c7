"""Fitting a filter to scans."""
