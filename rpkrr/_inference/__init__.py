"""From fitted models to p-values and covariances.

`score_test` is the one test. `law`, `search` and `evidence` take small matrices alone, and each of
the `error_models` supplies the covariance that they need.
"""
