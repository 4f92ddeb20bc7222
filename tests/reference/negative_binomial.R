# Writes negative_binomial.json: MASS::glm.nb's full model, and inclusion probabilities from every subset's BIC.
# Usage: Rscript negative_binomial.R washington_roads.csv rwm5yr.csv > negative_binomial.json
answer <- function(file, response, terms, offset = NULL) {
  data <- read.csv(file)
  fit <- function(kept) MASS::glm.nb(reformulate(c("1", kept, offset), response), data,
                                     control = glm.control(epsilon = 1e-10, maxit = 100))
  models <- as.matrix(expand.grid(rep(list(c(FALSE, TRUE)), length(terms))))
  bic <- apply(models, 1, function(kept) BIC(fit(terms[kept])))
  weight <- exp((min(bic) - bic) / 2)
  full <- fit(terms)
  list(formula = paste(response, "~", paste(c(terms, offset), collapse = " + ")),
       estimate = unname(coef(full)), se = unname(sqrt(diag(vcov(full)))), theta = full$theta,
       theta_se = full$SE.theta, pip = unname(colSums(models * weight) / sum(weight)))
}
files <- commandArgs(TRUE)
cat(jsonlite::toJSON(list(
  tool = paste(R.version.string, "MASS", packageVersion("MASS")),
  washington_roads = answer(files[1], "Total_crashes", c("lnaadt", "speed50", "ShouldWidth04", "factor(Year)", "lnlength"),
                            "offset(log(Length))"),
  rwm5yr = answer(files[2], "docvis", c("age", "outwork", "female", "married", "kids", "hhninc", "self"))
), auto_unbox = TRUE, digits = 10, pretty = TRUE), "\n")
