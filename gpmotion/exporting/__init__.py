"""Images, fields and tracks in the formats that other tools open."""
