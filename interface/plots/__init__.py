"""Results as matplotlib figures. No module here touches pyplot or the caller's settings."""
