"""From fitted models to p-values and covariances.

`score_test` is the one test. Each of the `error_models` supplies the covariance that it needs.
"""
