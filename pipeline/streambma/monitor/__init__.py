"""What a reader should know beside the estimates: caveats and alerts."""
