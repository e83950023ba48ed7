// The predictor side of a model: eta = X beta + Z Lambda(theta) u, and the penalized weighted least-squares
// problem that PIRLS solves. With U = Z Lambda and weights W,
//
//     L L' = H = U'WU + I,        RX'RX = X'WX - X'WU inv(H) U'WX.
//
// Random effects are numbered as in lme4: term by term, then level by level, then column by column.
//
// A model may have up to three linear predictors for each row, such as one for the mean and one for its
// zeros; each column of X and each term belongs to one. A vector of rows then holds n values for each
// predictor in turn, and a vector of weights n for each of the pairs (0, 0), (1, 0), (1, 1), (2, 0) and so
// on.
//
// A predictor owns copies of its inputs. Copying one is cheap: the copy shares the model matrices and the
// symbolic analysis, takes theta, beta and u, and from then on is independent. One object serves one thread
// at a time; copies may be used side by side.
#pragma once

#include <memory>
#include <vector>

#include "merkit/relation.hpp"

namespace merkit {

namespace detail {
struct PredictorState;
}

/// A term (values | groups), in which each row belongs to one level.
struct RandomTerm {
  IndexVector groups;  ///< the level of each row, from 0
  Matrix values;       ///< a row for each observation; empty for a lone intercept
  std::shared_ptr<const CovarianceStructure> covariance;  ///< null for unstructured
  Index levels = 0;                                       ///< 0 for the largest code plus one
  Index predictor = 0;                                    ///< the linear predictor that it adds to
  std::shared_ptr<const Relation> relation = nullptr;     ///< null for independent levels
  /// Whether the term is a Gaussian model's whole residual, as for repeated measures. Each row must then have
  /// one of its effects to itself, with a value of 1, and the response a `sigma` of 0. See workingVariance().
  bool isResidual = false;
};

/// The next levels x dimension columns of a general sparse Z.
struct SparseTerm {
  Index levels = 0;
  std::shared_ptr<const CovarianceStructure> covariance;
  std::shared_ptr<const Relation> relation = nullptr;
  bool isResidual = false;
};

/// Any Lambda whose entries are elements of theta: lme4's Lambdat and Lind, counted from 0.
struct LambdaPattern {
  IndexVector rows, columns, parameters;  ///< Lambda(rows[i], columns[i]) = theta[parameters[i]]
  Vector lower;                           ///< for each parameter, 0 or minus infinity
};

enum class Solver {
  exact,
  /// For large crossed factors: conjugate gradients, and an estimate of log det H from fixed random probes.
  /// That estimate is a smooth function with an exact gradient. Conditional variances and leverages are
  /// estimates too.
  iterative
};

class merPredictor {
 public:
  /// X must have full column rank. This form is the fast one, and the only one that allows quadrature,
  /// unless a term has a relation or a reduced rank.
  merPredictor(const MatrixView& X, const std::vector<RandomTerm>& terms, int threads = 0);
  /// The same with several linear predictors, whose matrices stand side by side in X with these widths.
  merPredictor(const MatrixView& X, const std::vector<Index>& widths, const std::vector<RandomTerm>& terms,
               int threads = 0, Solver solver = Solver::exact);
  merPredictor(const MatrixView& X, const SparseMatrix& Z, const std::vector<SparseTerm>& terms,
               int threads = 0);
  merPredictor(const MatrixView& X, const SparseMatrix& Z, const LambdaPattern& Lambda, int threads = 0);
  merPredictor(const merPredictor& other);
  merPredictor& operator=(const merPredictor&) = delete;
  ~merPredictor();

  Index n() const;
  Index p() const;
  Index q() const;
  /// The number of linear predictors.
  Index predictors() const;

  /// 0 means defaultThreads(). The count never changes a result.
  void setThreads(int threads);
  int threads() const;

  /// The number of the iterative solver's probes, a multiple of 8. Criterion::optimize raises it, up to
  /// 1,024, until the log-likelihood has a standard error of about 0.1.
  Index probes() const;
  void setProbes(Index probes);
  /// The floating-point operations of an exact factorization, less those that grow only as the rows do.
  double flops() const;

  Vector theta() const;
  void setTheta(const VectorView& theta);
  Vector lower() const;
  Vector upper() const;
  /// Each term's template T at the current theta.
  std::vector<Matrix> templates() const;
  /// With a relation this is dense among related levels; timesLambda() gives its products without it.
  SparseMatrix Lambda() const;
  Matrix timesLambda(const MatrixView& matrix, bool transposed = false) const;
  /// Where a term with covariance Sigma is the residual, the predictor is that of the same model written with
  /// a residual variance c, and Sigma - c I for that term. This is c, which depends on theta; or else 0.
  /// Lambda, u, b and H are those of that form, and its weights are 1 / c.
  double workingVariance() const;

  /// The coefficients after the fraction `step` of the increments that solve() found.
  Vector beta(double step = 0) const;
  Vector u(double step = 0) const;
  Vector b(double step = 0) const;
  /// X beta + Z b, with no offset
  Vector linPred(double step = 0) const;
  /// |u|^2
  double sqrL(double step = 0) const;
  void setBeta(const VectorView& beta);
  void setU(const VectorView& u);
  /// Takes that fraction of the increments, and clears them.
  void installPars(double step = 1);

  /// Factorizes H and RX'RX for these weights. What follows needs it after any change of theta, and after a
  /// criterion or pirls() has used this predictor.
  void updateDecomp(const VectorView& weights);
  /// Finds the increments of u, and of beta unless `uOnly`, from score = d log p / deta. Returns the fall in
  /// the penalized deviance that the whole step should bring.
  double solve(const VectorView& score, bool uOnly = false);
  /// log det H and log det RX'RX
  double ldL2() const;
  double ldRX2() const;
  /// The Monte Carlo standard error of ldL2(), which is 0 where that is exact.
  double ldL2Error() const;
  /// Upper triangular.
  Matrix RX() const;
  /// inv(RX'RX)
  Matrix unsc() const;
  /// inv(H) rhs
  Matrix solveH(const MatrixView& rhs);
  /// The diagonal of U inv(H) U'; with several linear predictors, each row's block of it, laid out as
  /// weights.
  Vector leverages();
  /// Lambda inv(H) Lambda' among the effects of one level of a grouping factor (for a general Z, on the
  /// patterns of H and of Lambda Lambda'): the conditional variances of b, short of sigma^2 in a linear mixed
  /// model.
  SparseMatrix condVar();

  /// For the library's own use.
  detail::PredictorState& state() const { return *state_; }

 private:
  std::unique_ptr<detail::PredictorState> state_;
};

}  // namespace merkit
