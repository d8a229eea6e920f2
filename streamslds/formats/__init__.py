"""What stored formats share, and every migration from their earlier versions."""
