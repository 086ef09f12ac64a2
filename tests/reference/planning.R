# Write planning.json: Hmisc's and rms's concordance and sample sizes. Run it from the root of the
# repository.
suppressMessages({
  library(rms)
  library(jsonlite)
})
pbc <- read.csv("cpmgee/datasets/pbcseq.csv")
pbc$years <- pbc$day / 365.25
concordance <- function(formula) {
  fit <- orm(formula, data = pbc, eps = 1e-10, maxit = 50)
  counts <- rcorr.cens(round(fit$linear.predictors, 10), pbc$bili)
  list(
    c = counts[["C Index"]], dxy = counts[["Dxy"]], dxy_se = counts[["S.D."]],
    rho = fit$stats[["rho"]]
  )
}
limit <- 2 + pbc$id %% 5
censored <- rcorr.cens(-pbc$albumin, survival::Surv(pmin(pbc$bili, limit), pbc$bili <= limit))
shares <- c(0.1, 0.2, 0.4, 0.3)
found <- list(
  fits = list(
    "bili ~ trt + age + sex + years" = concordance(bili ~ trt + age + sex + years),
    "bili ~ sex + edema" = concordance(bili ~ sex + edema)
  ),
  censored_c = censored[["C Index"]],
  size = posamsize(shares, 1.2)$n,
  uneven_size = posamsize(shares, 0.6, fraction = 0.25, alpha = 0.01, power = 0.9)$n,
  power = popower(shares, 1.2, n = 2000)$power
)
write_json(found, "tests/reference/planning.json", digits = NA, pretty = TRUE, auto_unbox = TRUE)
