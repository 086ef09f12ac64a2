# Writes orm.json: rms::orm and robcov under each link. Run from the project's root:
#   Rscript tests/reference/orm.R
suppressMessages({library(rms); library(jsonlite)})

# orm models P(Y >= y): its intercepts have the other sign, and its two log-log names swap.
families <- c(logit = "logistic", probit = "probit", cloglog = "loglog", loglog = "cloglog",
              cauchit = "cauchit")
probabilities <- c(0.1, 0.25, 0.5, 0.75, 0.9)

reference <- function(formula, data, new, link, whole) {
  fit <- do.call(orm, list(formula, data, family = families[[link]], x = TRUE, y = TRUE,
                           eps = 1e-9, tol = 1e-14, maxit = 200))
  stopifnot(!fit$fail)
  cuts <- seq_len(num.intercepts(fit))
  sign <- ifelse(seq_along(coef(fit)) %in% cuts, -1, 1)
  covariance <- as.matrix(robcov(fit, data$id)$var) * outer(sign, sign)
  predictor <- predict(fit, new)
  list(
    names = names(coef(fit))[-cuts],
    slopes = coef(fit)[-cuts],
    intercepts = -coef(fit)[cuts],
    loglike = -fit$deviance[2] / 2,
    se = sqrt(diag(covariance)),
    # For many levels, only the slopes' rows of the matrix are kept.
    covariance = if (whole) covariance else covariance[-cuts, ],
    mean = as.numeric(Mean(fit)(predictor)),
    quantiles = sapply(probabilities, function(q) as.numeric(Quantile(fit)(q, predictor)))
  )
}

study <- function(formula, data, new, whole) {
  list(new = new, fits = sapply(names(families), function(link)
    reference(formula, data, new, link, whole), simplify = FALSE))
}

pbc <- read.csv("cpmgee/datasets/pbcseq.csv", stringsAsFactors = TRUE)
pbc$years <- pbc$day / 365.25
write_json(
  list(
    source = paste("R package rms", packageVersion("rms")),
    probabilities = probabilities,
    pbcseq = study(bili ~ sex + trt + age + years, pbc,
                   data.frame(sex = c("f", "m", "f"), trt = c(0, 1, 1), age = c(35, 50, 70),
                              years = c(0, 2, 10)), FALSE),
    ordinal = study(y ~ x + t, read.csv("tests/reference/ordinal.csv"),
                    data.frame(x = c(-1, 0, 0.5), t = c(0, 0.2, 0.6)), TRUE)
  ),
  "tests/reference/orm.json", digits = I(12), auto_unbox = TRUE
)
