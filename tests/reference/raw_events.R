# Writes raw_events.json. Run it where the tutorial on raw events has made its files, after
#     python -c "from support.events import tutorial_counts; tutorial_counts('.').to_csv('counts.csv')"
counts <- read.csv("counts.csv")
angle <- 2 * pi * counts$days / 365.2425
fit <- MASS::glm.nb(
  crashes ~ log(aadt) + sin(angle) + cos(angle) + sin(2 * angle) + cos(2 * angle) + offset(log(length)),
  counts, control = glm.control(1e-12, 100)
)
observed <- tapply(counts$crashes, counts$segment, sum)
predicted <- tapply(fitted(fit), counts$segment, sum)
excess <- sort((fit$theta + observed) * predicted / (fit$theta + predicted) - predicted, decreasing = TRUE)[1:10]
listed <- function(values) paste0("[", paste(values, collapse = ", "), "]")
cat(sprintf(
  '{"rows": %d, "means": %s, "sds": %s, "theta": %.8g, "sites": %s, "excess": %s}\n',
  nrow(counts), listed(signif(coef(fit), 8)), listed(signif(sqrt(diag(vcov(fit))), 8)), fit$theta,
  listed(dQuote(names(excess), FALSE)), listed(signif(excess, 8))
), file = "raw_events.json")
