# Writes mice.json: logistic regressions pooled over 40 imputations by mice's default, predictive mean matching.
# Usage: Rscript mice.R support2.csv > mice.json
answer <- function(data, formula) {
  imputed <- mice::mice(data[all.vars(as.formula(formula))], m = 40, seed = 1, printFlag = FALSE)
  fits <- lapply(mice::complete(imputed, "all"), function(own) glm(as.formula(formula), binomial, own))
  pooled <- summary(mice::pool(fits))[-1, ]
  slopes <- sprintf('"%s": [%.8g, %.8g]', pooled$term, pooled$estimate, pooled$std.error)
  sprintf('{"formula": "%s", "rows": %d, "slopes": {%s}}', formula, nrow(data), paste(slopes, collapse = ", "))
}
cat(sprintf('{"tool": "%s mice %s",\n "flchain": %s,\n "support2": %s}\n', R.version.string, packageVersion("mice"),
  answer(survival::flchain, "death ~ age + kappa + lambda + creatinine + mgus"),
  answer(read.csv(commandArgs(TRUE)[1]), "hospdead ~ age + meanbp + crea + alb + bili + pafi + bun")))
