// Compiled once for each instruction set, with MERKIT_INSTRUCTIONS as that copy's namespace.
//
// A linker keeps one copy of an inline function, and might hand this file's wide one to the whole library.
// So all that the loops call must be inlined or private to them, and they use nothing of Eigen's.
#include "kernels/array_loops.hpp"
#include "kernels/family_loops.hpp"
#include "kernels/sparse_loops.hpp"
#include "kernels/taylor_loops.hpp"

namespace merkit::detail::MERKIT_INSTRUCTIONS {
namespace {

constexpr Kernels collect() {
  Kernels all{};
  all.instructions = MERKIT_INSTRUCTION_NAME;
  all.addScaled = addScaled;
  all.assignScaled = assignScaled;
  all.multiply = multiply;
  all.addProduct = addProduct;
  all.matrixTimes = matrixTimes;
  all.addTransposeTimes = addTransposeTimes;
  all.dot = dot;
  all.sum = sum;
  all.sumOfLogs = sumOfLogs;
  all.exponentiate = exponentiate;
  all.inverseRoots = inverseRoots;
  all.copyWhere = copyWhere;
  all.addLogWeights = addLogWeights;
  all.scatterRuns = scatterRuns;
  all.gatherRuns = gatherRuns;
  all.gatherRows = gatherRows;
  all.addRowsTimesBundle = addRowsTimesBundle;
  all.addSampledRows = addSampledRows;
  all.binomialLogit = binomialLogit;
  all.binomialProbit = binomialProbit;
  all.binomialCloglog = binomialCloglog;
  all.poissonLog = poissonLog;
  all.negativeBinomialLog = negativeBinomialLog;
  all.gammaLog = gammaLog;
  all.reciprocal = tabulateTaylor<reciprocalSlopes>;
  all.exp = tabulateTaylor<expSlopes>;
  all.log = tabulateTaylor<logSlopes>;
  all.logGamma = tabulateTaylor<logGammaSlopes>;
  all.softplus = tabulateTaylor<softplusSlopes>;
  all.log1mExp = tabulateTaylor<log1mExpSlopes>;
  all.log1pRatio = tabulateTaylor<log1pRatioSlopes>;
  all.stirlingError = tabulateTaylor<stirlingErrorSlopes>;
  return all;
}

}  // namespace

// Constant, so that loading the library runs none of this file's instructions.
extern constexpr Kernels kKernels = collect();

}  // namespace merkit::detail::MERKIT_INSTRUCTIONS
