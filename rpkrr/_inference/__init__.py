"""From a fitted model to p-values and covariances.

`law`, `search` and `evidence` take small matrices alone. Each of the `error_models` supplies the
covariance of the scores that they need.
"""
