# Writes from_r.json: the results of the R calls that docs/from-r.md sets beside ours.
# From the root of the repository:
#   python -c "import cpmgee; print(cpmgee.datasets.simulate_trial(rng=1).to_csv())" |
#     Rscript tests/reference/from_r.R
suppressMessages({
  library(emmeans)
  library(geepack)
  library(lme4)
  library(nlme)
  library(ordinal)
})
trial <- read.csv(file("stdin"))
pbc <- read.csv("cpmgee/datasets/pbcseq.csv", stringsAsFactors = TRUE)
pbc <- transform(pbc, years = day / 365.25, high = 1 * (bili > 2), grade = ordered(stage))
slopes <- function(estimate, covariance) {
  kept <- c("trt", "years")
  list(estimate = estimate[kept], se = sqrt(diag(as.matrix(covariance)))[kept])
}
# The estimates and errors of an emmeans table, with any p-values and limits.
rows <- function(grid, ...) {
  found <- summary(grid, infer = TRUE, ...)
  at <- match("SE", names(found))
  columns <- c(at - 1, at, at + 2, at + 3, ncol(found))
  setNames(as.list(found[columns]), c("estimate", "se", "ci_lower", "ci_upper", "pvalue"))
}

tight <- geese.control(epsilon = 1e-10, maxit = 100)
gee <- function(link = "logit", corstr = "independence") {
  geeglm(high ~ trt + years, binomial(link), pbc, id = id, corstr = corstr, control = tight)
}
described <- function(f) c(slopes(coef(f), vcov(f)), intercept = coef(f)[[1]])
exchangeable <- gee(corstr = "exchangeable")
geepack <- list(
  links = sapply(c("logit", "probit", "cloglog"), function(one) described(gee(one)), simplify = FALSE),
  exchangeable = c(described(exchangeable), alpha = exchangeable$geese$alpha[[1]])
)

few <- glm(high ~ trt + years, binomial, subset(pbc, id <= 30))
tests <- clubSandwich::coef_test(few, vcov = "CR2", cluster = subset(pbc, id <= 30)$id)
club <- list(estimate = tests$beta[-1], se = tests$SE[-1], df = tests$df_Satt[-1])

binary <- glmer(
  hepato ~ trt + years + (1 | id), pbc, binomial, nAGQ = 25,
  control = glmerControl(optimizer = "bobyqa", tolPwrss = 1e-12)
)
logs <- lmer(log(bili) ~ trt + years + (1 | id), pbc, REML = FALSE)
lme4 <- list(
  glmer = c(
    slopes(fixef(binary), vcov(binary)),
    variance = VarCorr(binary)$id[1], loglik = logLik(binary)[1]
  ),
  lmer = c(
    slopes(fixef(logs), vcov(logs)),
    variance = VarCorr(logs)$id[1], sigma = sigma(logs)
  )
)

exact <- clm.control(gradTol = 1e-10)
f <- clm(grade ~ factor(edema) * sex + age, data = pbc, control = exact)
cells <- emmeans(f, ~ edema | sex)
means <- emmeans(f, ~ edema | sex, mode = "mean.class")
steps <- contrast(cells, "trt.vs.ctrl")
emmeans <- list(
  age = mean(pbc$age),
  means = rows(means),
  prob = rows(emmeans(f, ~ edema | sex | grade, mode = "prob")),
  cdf = rows(emmeans(f, ~ edema | sex, mode = "cum.prob", at = list(cut = "2|3"))),
  pairs = rows(pairs(cells, reverse = TRUE), adjust = "none"),
  holm = rows(steps, by = NULL, adjust = "holm"),
  ratios = rows(pairs(regrid(means, "log"), reverse = TRUE), adjust = "none", type = "response"),
  interaction = rows(contrast(cells, list(change = c(1, 0, -1, -1, 0, 1)), by = NULL)),
  margin = rows(steps, null = 1, side = ">", adjust = "none", level = 0.975),
  joint = as.list(subset(joint_tests(f), `model term` == "edema:sex")[c("df1", "F.ratio")]),
  trend = rows(emtrends(f, ~ 1, var = "age"))
)

# Averages over the rows of the study and of each subgroup.
logistic <- glm(high ~ trt * sex + edema, binomial, pbc, control = list(epsilon = 1e-12))
own <- function(data) {
  sapply(0:1, function(arm) mean(predict(logistic, transform(data, trt = arm), type = "response")))
}
averages <- list(
  everyone = own(pbc), women = own(subset(pbc, sex == "f")), men = own(subset(pbc, sex == "m"))
)

# The model that mmrm fits with us(), by nlme.
trial <- transform(
  subset(trial, !is.na(crp)), arm = factor(arm, c("placebo", "drug")), week = factor(week)
)
trial$visit <- as.integer(trial$week)
repeated <- gls(
  log(crp) ~ (arm + log(base)) * week, trial,
  correlation = corSymm(form = ~ visit | id), weights = varIdent(form = ~ 1 | week)
)
last <- emmeans(repeated, ~ arm, at = list(week = "16"), mode = "df.error", data = trial)
mmrm <- rows(pairs(last, reverse = TRUE))

used <- c("clubSandwich", "emmeans", "geepack", "lme4", "nlme", "ordinal")
found <- list(
  versions = lapply(setNames(used, used), function(one) format(packageVersion(one))),
  geepack = geepack, clubSandwich = club, lme4 = lme4, emmeans = emmeans, averages = averages,
  gls = mmrm
)
jsonlite::write_json(found, "tests/reference/from_r.json", digits = I(12), auto_unbox = TRUE)
