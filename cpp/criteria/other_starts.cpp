#include "criteria/other_starts.hpp"

#include <algorithm>
#include <cmath>
#include <random>

#include "runtime/checks.hpp"

namespace merkit::detail {
namespace {

using Kind = CovarianceParameter::Kind;

// Multiples of a scale's reference size.
constexpr double kSmall = 0.05, kModerate = 1.5, kLarge = 4, kVast = 100;
/// As a share of a correlation's bound.
constexpr double kStrong = 0.95;
/// As a multiple of the usual range of a series or field.
constexpr double kFarRange = 10;
constexpr size_t kMostSingledOut = 8;
constexpr int kReloadings = 8;

bool has(const TermMap& term, Kind kind) {
  return std::any_of(term.parameters.begin(), term.parameters.end(),
                     [=](const CovarianceParameter& p) { return p.kind == kind; });
}

class StartMaker {
 public:
  StartMaker(const std::vector<const TermMap*>& terms, const Vector& peak, const Vector& usual)
      : peak_(peak), usual_(usual) {
    for (const TermMap* term : terms) {
      for (Index j = 0; j < term->size(); ++j) {
        const Slot slot{term->firstParameter + j, term->parameters[j], term->unstructured != nullptr};
        (slot.parameter.isScale() ? scales_ : others_).push_back(slot);
      }
    }
  }

  size_t scaleCount() const { return scales_.size(); }

  /// Scale i at share(i) of its reference size, correlations at this share of their bound, and no loadings.
  /// A rate is slow for a positive correlation, and fast for a negative one.
  template <typename Share>
  Vector shaped(const Share& share, double correlation) const {
    Vector x = peak_;
    for (size_t i = 0; i < scales_.size(); ++i) {
      const auto& [j, p, isUnstructured] = scales_[i];
      // A term that has taken over the residual would keep it, whatever its correlation.
      const double usual = p.toTheta(usual_[j]), most = correlation != 0 ? kVast * usual : kInfinity;
      const double atPeak = p.toTheta(peak_[j]);
      x[j] = p.toFree(share(i) * (atPeak > most ? usual : std::max(usual, atPeak)));
    }
    for (const auto& [j, p, isUnstructured] : others_) {
      x[j] = p.kind == Kind::loading ? 0 : usual_[j];
      if (p.kind == Kind::correlation) x[j] = p.toFree(correlation * (correlation < 0 ? -p.lowest : 1));
      if (p.kind == Kind::rate) x[j] = p.toFree(p.toTheta(usual_[j]) / std::pow(kFarRange, correlation));
    }
    return x;
  }

  Vector uniform(double share, double correlation) const {
    return shaped([=](size_t) { return share; }, correlation);
  }

  /// The peak, with one scale made large if it was small, and otherwise small. No scale is left at zero.
  Vector flipped(size_t which) const {
    Vector x = peak_;
    for (const Slot& scale : scales_) x[scale.index] = std::max(x[scale.index], kSmall * usual_[scale.index]);
    const Index j = scales_[which].index;
    x[j] = peak_[j] < 0.3 * usual_[j] ? kLarge * usual_[j] : kSmall * peak_[j];
    return x;
  }

  Vector scattered(double correlation) {
    const double size = std::exp(3 * draw() - 1.5);
    Vector x = shaped([&](size_t) { return draw() < 0.4 ? kSmall : size * (0.5 + draw()); }, correlation);
    for (const auto& [j, p, isUnstructured] : others_) {
      if (p.kind != Kind::loading) continue;
      const Index diagonal = isUnstructured ? j - (p.row - p.column) : j;
      x[j] = size * (4 * draw() - 2) * std::max(std::abs(usual_[diagonal]), std::abs(peak_[diagonal]) / 2);
    }
    return x;
  }

  /// The peak, with the loadings of each term of reduced rank drawn afresh, at their rows' usual sizes.
  Vector reloaded(const std::vector<const TermMap*>& terms) {
    Vector x = peak_;
    for (const TermMap* term : terms) {
      if (!term->isReduced()) continue;
      const Vector sizes = term->structure->factor(term->templatePart(usual_)).rowwise().norm();
      for (Index j = 0; j < term->templateSize; ++j)
        x[term->firstParameter + j] = (2 * draw() - 1) * sizes[term->parameters[j].row];
    }
    return x;
  }

 private:
  struct Slot {
    Index index;
    CovarianceParameter parameter;
    bool isUnstructured;
  };

  /// In [0, 1). The standard fixes the engine's output, but not that of its distributions.
  double draw() { return std::ldexp(static_cast<double>(engine_()), -32); }

  const Vector& peak_;
  const Vector& usual_;
  std::vector<Slot> scales_, others_;
  std::mt19937 engine_{1};
};

}  // namespace

bool hasManyPeaks(const TermMap& term) {
  return has(term, Kind::positiveScale) && has(term, Kind::correlation);
}

std::vector<Vector> otherStarts(const std::vector<const TermMap*>& doubtful, const Vector& peak,
                                const Vector& usual) {
  bool correlated = false, loaded = false, manyPeaks = false, reduced = false;
  for (const TermMap* term : doubtful) {
    correlated |= has(*term, Kind::correlation) || has(*term, Kind::rate);
    loaded |= has(*term, Kind::loading);
    reduced |= term->isReduced();
    manyPeaks |= hasManyPeaks(*term);
  }
  StartMaker maker(doubtful, peak, usual);
  std::vector<Vector> starts;
  // At a variance of zero, a term cannot see what the other sign of its correlation would bring.
  if (correlated) starts = {maker.uniform(kModerate, kStrong), maker.uniform(kModerate, -kStrong)};
  for (int draw = 0; reduced && draw < kReloadings; ++draw) starts.push_back(maker.reloaded(doubtful));
  starts.push_back(maker.uniform(kLarge, 0));
  starts.push_back(maker.uniform(kSmall, 0));
  for (size_t which = 0; maker.scaleCount() > 1 && which < std::min(maker.scaleCount(), kMostSingledOut);
       ++which) {
    const auto allButOne = [=](size_t i) { return i == which ? kSmall : kModerate; };
    starts.push_back(manyPeaks ? maker.shaped(allButOne, kStrong) : maker.flipped(which));
  }
  const int draws = manyPeaks ? 18 : (loaded ? 4 : 0);
  for (int draw = 0; draw < draws; ++draw)
    starts.push_back(maker.scattered(draw % 3 == 2 ? -kStrong : kStrong));
  return starts;
}

}  // namespace merkit::detail
