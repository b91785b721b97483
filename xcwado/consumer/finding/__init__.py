"""The grouped Document Consumer: from a patient to studies, by XDS, MHD or QIDO-RS."""
