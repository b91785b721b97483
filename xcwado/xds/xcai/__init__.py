"""The XCA-I front: RAD-69 on the initiating gateway, and RAD-75 on the responding one."""
