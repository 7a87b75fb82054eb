"""What in the data is not signal. `level` estimates the noise's standard deviation."""
