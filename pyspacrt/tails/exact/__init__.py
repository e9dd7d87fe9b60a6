"""The tail that endless resampling would give, with bounds."""
