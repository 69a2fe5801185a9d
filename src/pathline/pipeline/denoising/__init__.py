"""`denoise`, for arrays, files and live cameras."""
