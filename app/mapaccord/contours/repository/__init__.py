"""The SQL of contours."""
