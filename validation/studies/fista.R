# Answer the FuDGE cases in a folder, in base R: Rscript fista.R DIR

solve_fudge <- function(s1, s2, m, lam, steps = 20000) {
  node <- rep(seq_len(nrow(s1) / m), each = m)
  block_norms <- function(x) sqrt(t(rowsum(t(rowsum(x^2, node)), node)))
  step <- 1 / (norm(s1, "2") * norm(s2, "2"))
  delta <- ahead <- 0 * s1
  age <- 0
  for (k in seq_len(steps)) {
    trial <- ahead - step * (s1 %*% ahead %*% s2 - s2 + s1)
    kept <- pmax(1 - step * lam / pmax(block_norms(trial), 1e-300), 0)
    new <- trial * kept[node, node]
    if (max(abs(new - ahead)) <= 1e-9 * step * max(abs(s1))) return(new)
    age <- if (sum((ahead - new) * (new - delta)) > 0) 0 else age + 1
    ahead <- new + age / (age + 3) * (new - delta)
    delta <- new
  }
  NULL # the steps never shrank, so the objective falls for ever
}

folder <- commandArgs(trailingOnly = TRUE)[1]
cases <- read.csv(file.path(folder, "cases.csv"))
for (i in seq_len(nrow(cases))) {
  inside <- function(name) file.path(folder, cases$name[i], name)
  covariance <- function(name) as.matrix(read.csv(inside(name), header = FALSE))
  delta <- solve_fudge(
    covariance("covariance_1.csv"), covariance("covariance_2.csv"),
    cases$n_components[i], cases$lam[i]
  )
  if (is.null(delta)) {
    file.create(inside("no_solution.txt"))
  } else {
    write.table(delta, inside("answer.csv"), sep = ",", row.names = FALSE, col.names = FALSE)
  }
}
