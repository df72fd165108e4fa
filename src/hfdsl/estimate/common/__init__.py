"""What all estimators share: the sample, the parameter vector, the constraints and the record of estimates."""
