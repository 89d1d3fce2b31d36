"""DICOM: a CT with its structure set, and doses in and out. pydicom loads with these modules."""
