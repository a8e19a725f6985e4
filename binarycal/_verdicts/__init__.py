"""What a fit says about itself: the typed record and its warnings."""
