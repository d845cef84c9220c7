"""Whole jobs, such as denoising a scan or a cohort. The commands and `td.denoise` call these."""
