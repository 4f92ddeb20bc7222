# Writes model_matrix.json: seeded random formulas, and R's model matrix for each. Run from this folder.
set.seed(16)
n <- 40
d <- data.frame(x = round(rnorm(n, 0, 3), 2), z = round(runif(n, 0.1, 9), 2), k = sample(0:6, n, TRUE),
                g = sample(c("a", "b", "c"), n, TRUE), h = sample(c("u", "v"), n, TRUE), m = round(rnorm(n), 1))
d$m[sample(n, 6)] <- NA
pick <- function(...) sample(c(...), 1)
number <- function(depth = 2) {
  if (depth == 0) return(pick("x", "z", "k", "m"))
  form <- pick("abs(A)", "sqrt(abs(A))", "log(z, 2)", "log1p(z)", "sin(2 * pi * A / 7.3)", "atan(A)", "floor(A)", "ceiling(A)",
    "trunc(A)", "round(A, 1)", "sign(A)", "pmax(A, B)", "pmin(A, B, na.rm = TRUE)", "plogis(A)", "pnorm(A)", "tanh(A)",
    "(A + B * 2)", "(-A^2)", "(A %% 3)", "(2 * k %/% 3)", "as.integer(A)", "ifelse(L, A, B)", "as.numeric(L)",
    "ifelse(is.na(m), 0, m)", "signif(z, 2)", "expm1(-z)")
  fill(form, depth)
}
logical <- function(depth = 1) fill(pick("x > 0.5", "k %in% c(1, 3)", "k %in% 2:4", 'g == "b"', 'g %in% c("a", "c")',
  "is.na(m)", "(!is.na(m) & m > 0)", "(m < 0 | z > 4)", 'xor(x > 0, h != "u")', "(!k >= 3)", 'grepl("[ab]", g)'), depth)
fill <- function(form, depth) {
  if (grepl("\\bA\\b", form)) form <- sub("\\bA\\b", number(depth - 1), form)
  if (grepl("\\bB\\b", form)) form <- sub("\\bB\\b", number(depth - 1), form)
  if (grepl("\\bL\\b", form)) form <- sub("\\bL\\b", logical(), form)
  form
}
variable <- function() switch(sample(4, 1), pick("x", "z", "g", "h"), sprintf("I(%s)", number()), sprintf("I(%s)", logical()),
  pick("factor(k %% 3)", "factor(x > 1)", "factor(floor(z / 4))", "cut(z, c(0, 3, 6, Inf))", 'relevel(factor(g), ref = "c")',
       "cut(k, c(0, 3, 6), include.lowest = TRUE)", "cut(k, seq(0, 6, by = 2), right = F)", 'ifelse(x > 0, "up", "down")',
       'factor(g, levels = c("c", "a", "b"), labels = c("p", "q", "r"))', "toupper(h)"))
cases <- list()
while (length(cases) < 150) {
  v <- replicate(3, variable())
  if (anyDuplicated(v)) next
  formula <- sprintf(pick("%s + %s + %s", "%s * %s + %s", "%s:%s + %s", "(%s + %s + %s)^2", "%s / %s + %s", "%s + %s %%in%% %s",
                          "(%s + %s):%s"), v[1], v[2], v[3])
  frame <- model.frame(as.formula(paste("~", formula)), d, drop.unused.levels = TRUE)
  if (any(sapply(frame, function(column) length(unique(column)) < 2))) next
  design <- model.matrix(attr(frame, "terms"), frame)[, -1, drop = FALSE]
  rows <- as.integer(rownames(design))
  # Two weighted sums stand for each column.
  cases[[length(cases) + 1]] <- list(formula = formula, lost = I(setdiff(1:n, rows) - 1),
                                     sums = unname(crossprod(design, cbind(sin(rows), sqrt(rows)))))
}
jsonlite::write_json(list(data = as.list(d), cases = cases), "model_matrix.json", digits = 10, auto_unbox = TRUE, na = "null")
