"""The ATNA audit trail: events, their encodings, the spool and the senders."""
