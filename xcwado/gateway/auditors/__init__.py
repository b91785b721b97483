"""What keeps the audit records of one request, and holds its bytes back until they exist."""
