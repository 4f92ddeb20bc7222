"""Build a new model beside a running one, compare them, and put the new one in the old one's place."""
