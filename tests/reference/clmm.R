# Writes clmm.json. From the root of the repository: Rscript tests/reference/clmm.R
library(ordinal)
d <- transform(read.csv("tests/reference/ordinal.csv"), y = ordered(y), id = factor(id), o = x / 2)
exact <- clmm.control(method = "ucminf", grtol = 1e-7)
describe <- function(formula, data, link = "logit") {
  f <- clmm(formula, data = data, link = link, nAGQ = 41, control = exact)
  list(
    coef = as.list(coef(f)), se = as.list(sqrt(diag(vcov(f)))), loglik = f$logLik,
    variance = VarCorr(f)[[1]][1], aic = AIC(f), bic = BIC(f)
  )
}
found <- list(
  version = format(packageVersion("ordinal")),
  links = sapply(c("logit", "probit", "cloglog", "loglog"), simplify = FALSE, function(link) {
    describe(y ~ x + t + (1 | id), d, link)
  }),
  offset = describe(y ~ t + offset(o) + (1 | id), d)
)
writeLines(jsonlite::toJSON(found, digits = 10, auto_unbox = TRUE), "tests/reference/clmm.json")
