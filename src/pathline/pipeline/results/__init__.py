"""What is done with tracks: analysis, scores, and the figures behind the pages."""
