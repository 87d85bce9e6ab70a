"""Points and contours from the files that people keep them in, placed with certainty or refused."""
