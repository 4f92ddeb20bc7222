# Writes analysts.json: what R gives for the ordinal, multinomial and survival families, curves, gaps and clusters.
# Usage: Rscript analysts.R nassCDS.csv rwm5yr.csv support2.csv washington_roads.csv > analysts.json
files <- commandArgs(TRUE)
crashes <- read.csv(files[1], stringsAsFactors = TRUE)
severity <- subset(crashes, injSeverity <= 4)
severity$injSeverity <- factor(severity$injSeverity)

# The full model, and inclusion probabilities from the BIC of every subset of the free terms.
averaged <- function(fit, response, held, free, figures) {
  models <- as.matrix(expand.grid(rep(list(c(FALSE, TRUE)), length(free))))
  bic <- apply(models, 1, function(kept) BIC(fit(reformulate(c("1", held, free[kept]), response), FALSE)))
  weight <- exp((min(bic) - bic) / 2)
  c(list(terms = c(held, free), held = I(held), pip = as.list(setNames(colSums(models * weight) / sum(weight), free))),
    figures(fit(reformulate(c(held, free), response), TRUE)))
}
plain <- function(fit, covariance = vcov(fit)) list(estimate = unname(coef(fit)), se = unname(sqrt(diag(covariance))))
# yearacc is centred, since these optimisers do not converge on raw years.
held <- c("dvcat", "seatbelt", "sex", "ageOFocc", "frontal")
free <- c("airbag", "occRole", "I(yearacc - 2000)", "I(ageOFocc > 80)")
ordinal <- function(method) averaged(
  function(formula, full) MASS::polr(formula, severity, Hess = full, method = method, control = list(reltol = 1e-12)),
  "injSeverity", held, free,
  function(fit) list(estimate = unname(c(coef(fit), fit$zeta)), se = unname(sqrt(diag(vcov(fit)))),
                     first_rows = unname(fitted(fit)[1:3, ])))
multinomial <- averaged(
  function(formula, full) nnet::multinom(formula, severity, Hess = full, trace = FALSE, maxit = 1000, reltol = 1e-12),
  "injSeverity", held, free,
  function(fit) list(estimate = as.vector(coef(fit)), se = as.vector(summary(fit)$standard.errors),
                     first_rows = unname(fitted(fit)[1:3, ])))

library(survival)
cox <- averaged(
  function(formula, full) coxph(formula, flchain, model = TRUE), "Surv(futime, death)", character(),
  c("age", "sex", "kappa", "lambda", "mgus", "I(sample.yr > 1997)"),
  function(fit) c(plain(fit), list(survival_to_2000 = as.vector(
    summary(survfit(fit, flchain[c(500, 2500, 6000), ]), times = 2000)$surv))))
by_age <- plain(coxph(Surv(age, age + (futime + 1) / 365.25, death) ~ sex + kappa + lambda + mgus, flchain))
others <- list(
  rotterdam = plain(coxph(Surv(dtime, death) ~ age + nodes + grade + hormon + chemo, rotterdam)),
  colon = plain(coxph(Surv(time, status) ~ age + node4 + obstruct + extent + etype, colon)))

additive <- mgcv::gam(dead ~ s(ageOFocc) + dvcat + seatbelt + frontal, binomial, crashes, method = "REML")
ages <- 16:97
band <- predict(additive, data.frame(ageOFocc = ages, dvcat = "55+", seatbelt = "none", frontal = 0), type = "terms",
                terms = "s(ageOFocc)", se.fit = TRUE)
bases <- lapply(c(ns = "splines::ns(ageOFocc, df = 4)", bs = "splines::bs(ageOFocc, df = 5)", poly = "poly(ageOFocc, 3)",
                  crossed = "splines::ns(ageOFocc, knots = c(30, 50)) * sex"),
                function(term) c(term = term, plain(lm(reformulate(term, "frontal"), crashes))))

panel <- read.csv(files[2])
by_patient <- lapply(list(poisson = poisson(), gaussian = gaussian()), function(family) {
  fit <- glm(docvis ~ age + female + outwork + hhninc + married + kids, family, panel)
  plain(fit, sandwich::vcovCL(fit, cluster = ~id))
})
surveyed <- subset(crashes, weight > 0)
weighted <- function(ids) plain(survey::svyglm(
  dead ~ dvcat + airbag + seatbelt + frontal + sex + ageOFocc, family = quasibinomial(),
  design = survey::svydesign(ids = ids, weights = ~weight, data = transform(surveyed, area = sub(":.*", "", caseid)))))

support <- read.csv(files[3], na.strings = c("", "NA"))
gaps <- data.frame(hospdead = support$hospdead)
for (name in c("age", "sex", "race", "income", "alb", "bili", "pafi", "glucose", "adlp")) {
  column <- support[[name]]
  if (is.character(column)) {
    gaps[[name]] <- addNA(factor(column), ifany = TRUE)
  } else {
    gaps[[name]] <- ifelse(is.na(column), mean(column, na.rm = TRUE), column)
    if (anyNA(column)) gaps[[paste0("missing_", name)]] <- 1 * is.na(column)
  }
}

roads <- read.csv(files[4])
model <- MASS::glm.nb(Total_crashes ~ lnaadt + speed50 + ShouldWidth04 + offset(log(Length)), roads)
sites <- aggregate(cbind(observed = Total_crashes, predicted = fitted(model)) ~ ID, roads, sum)
share <- 1 / (1 + sites$predicted / model$theta)
sites$expected <- share * sites$predicted + (1 - share) * sites$observed

cat(jsonlite::toJSON(list(
  tool = paste(R.version.string, paste(sapply(c("MASS", "nnet", "survival", "mgcv", "sandwich", "survey"),
                                              function(name) paste(name, packageVersion(name))), collapse = ", ")),
  ordinal_logit = ordinal("logistic"), ordinal_probit = ordinal("probit"), multinomial = multinomial,
  flchain = cox, flchain_by_age = by_age, other_times = others,
  age_curve = list(age = ages, fit = as.vector(band$fit), se = as.vector(band$se.fit)), bases = bases,
  rwm5yr = by_patient, weights = weighted(~1), weights_and_areas = weighted(~area),
  support2 = plain(glm(hospdead ~ ., binomial, gaps, control = glm.control(epsilon = 1e-12))),
  worst_sites = head(sites[order(sites$predicted - sites$expected), ], 20)
), auto_unbox = TRUE, digits = I(9), dataframe = "columns"), "\n")
