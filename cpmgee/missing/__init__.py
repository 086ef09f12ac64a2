"""Missing data: weights for dropout, imputation, and the pooling of imputed data sets."""
