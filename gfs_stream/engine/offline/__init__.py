"""Work on a whole recording, with no daemon."""
