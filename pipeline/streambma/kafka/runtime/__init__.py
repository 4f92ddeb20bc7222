"""The Faust worker, which runs the stages so that each record counts once."""
