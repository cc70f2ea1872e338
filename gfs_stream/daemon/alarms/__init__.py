"""Events: finding them, wording them, and telling people."""
