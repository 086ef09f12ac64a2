# Writes report.json: Rubin's rules by mice, and simultaneous limits by mvtnorm and emmeans.
# From the root of the repository: python -m tests.reference.report_inputs | Rscript tests/reference/report.R
library(jsonlite)
given <- fromJSON(file("stdin"), simplifyVector = TRUE)

pooled <- lapply(given$pooled, function(one) {
  rows <- lapply(seq_len(ncol(one$estimates)), function(j) {
    n <- if (is.null(one$df)) Inf else one$df[j] + 1
    found <- mice::pool.scalar(one$estimates[, j], one$variances[, j], n = n, k = 1)
    data.frame(estimate = found$qbar, se = sqrt(found$t), df = found$df, fmi = found$fmi)
  })
  as.list(do.call(rbind, rows))
})

set.seed(1)
precise <- mvtnorm::GenzBretz(maxpts = 2e6, abseps = 1e-5)
families <- lapply(given$families, function(one) {
  cells <- emmeans::emmobj(
    one$estimates, one$covariance, levels = list(arm = one$arms, week = one$weeks),
    df = if (is.null(one$df)) Inf else one$df
  )
  pairs <- update(emmeans::contrast(cells, "revpairwise", by = "week"), by = NULL)
  table <- summary(pairs, adjust = "none")
  correlation <- cov2cor(vcov(pairs))
  inside <- function(limit) {
    limits <- rep(abs(limit), nrow(table))
    df <- if (is.null(one$df)) 0 else one$df
    mvtnorm::pmvt(-limits, limits, df = df, corr = correlation, algorithm = precise)[1]
  }
  critical <- uniroot(function(limit) inside(limit) - 0.95, c(2, 4), tol = 1e-5)$root
  list(
    estimate = table$estimate, se = table$SE, critical = critical,
    pvalue = 1 - sapply(table$estimate / table$SE, inside),
    holm = summary(pairs, adjust = "holm")$p.value,
    bonferroni = confint(pairs, adjust = "bonferroni")[[7]]
  )
})

versions <- sapply(c("mice", "mvtnorm", "emmeans"), function(one) format(packageVersion(one)))
found <- list(versions = as.list(versions), pooled = pooled, families = families)
writeLines(toJSON(found, digits = 12, auto_unbox = TRUE), "tests/reference/report.json")
