"""What in the data is not the image's sky: noise, outliers and sources outside."""
