"""`xcwado manifest`, which publishes the studies in a folder. `publishing.publish_files` is public."""
