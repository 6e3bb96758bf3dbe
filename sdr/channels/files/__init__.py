"""Reading users' channel files: formats give arrays, and named axes turn those into taps."""
