"""What a raw cell means, whichever library, file or message it comes from: a number, a label, a date or a gap."""
