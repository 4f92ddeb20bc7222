"""The live dashboard: a read-only web page over a pipeline's output topics."""
