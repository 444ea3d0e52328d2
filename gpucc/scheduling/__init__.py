"""Who runs what, and when. No matrices, threads or clock."""
