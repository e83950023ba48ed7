// An animal's effect is half of each parent's, plus a Mendelian part of its own. That recursion is the root
// of the relationship matrix A, and gives its inverse directly (Henderson, 1976). The Mendelian variance
// depends on the parents' inbreeding, which is found a sire at a time (Sargolzaei, Iwaisaki and Colleau,
// 2005).
#include <algorithm>
#include <array>
#include <cmath>
#include <numeric>
#include <utility>

#include "relations/rooted_relation.hpp"
#include "runtime/checks.hpp"
#include "runtime/parallel.hpp"

namespace merkit {
namespace detail {
namespace {

/// Thirty generations of selfing reach this, and the inverse has no digits to spare for less.
constexpr double kLeastMendelianVariance = 1e-9;

class Lineage {
 public:
  Lineage(const IndexVector& sires, const IndexVector& dams) : animals_(sires.size()) {
    requireLength(dams.size(), sires.size(), "the vector of dams");
    require(sires.size() > 0 && sires.size() < 200000000, "a pedigree cannot have ", sires.size(),
            " animals");
    require(std::min(sires.minCoeff(), dams.minCoeff()) >= -1 &&
                std::max(sires.maxCoeff(), dams.maxCoeff()) < sires.size(),
            "the code of a parent must lie in [0, ", sires.size(), "), or be -1 for an unknown one");
    for (int i = 0; i < size(); ++i) animals_[i].parents = {sires[i], dams[i]};
    sortByGeneration();
    findInbreeding();
  }

  std::shared_ptr<const Relation> relation() const {
    Root root;
    Vector values(size() + 1), variances(size());
    values[size()] = 0.5;
    for (const int i : order_) {
      const Animal& animal = animals_[i];
      values[i] = std::sqrt(animal.mendelian);
      variances[i] = animal.variance;
      root.recursion.add(i, i);
      for (const int parent : animal.parents) {
        if (parent >= 0) root.recursion.add(parent, size());
      }
      root.recursion.endStep();
      addPrecision(i, root);
    }
    return makeFixedRelation("pedigree", std::move(root), std::move(values), std::move(variances));
  }

 private:
  struct Animal {
    std::array<int, 2> parents{};
    int visit = 0;
    bool isOpen = false;  ///< reached by the present visit, with ancestors still to come
    double variance = 1, mendelian = 1;
    double share = 0;         ///< of the present sire's genes that came through it
    double relationship = 0;  ///< to that sire
  };

  int size() const { return static_cast<int>(animals_.size()); }

  /// Appends the animal and those of its ancestors that the present visit has not met, parents first.
  void addAncestry(int start, std::vector<int>& found) {
    const auto enter = [&](int i) {
      require(animals_[i].visit != visit_ || !animals_[i].isOpen, "the pedigree has a loop: animal ", i,
              " is its own ancestor");
      if (animals_[i].visit == visit_) return false;
      animals_[i].visit = visit_;
      animals_[i].isOpen = true;
      path_.push_back(i);
      return true;
    };
    enter(start);
    while (!path_.empty()) {
      Animal& animal = animals_[path_.back()];
      const auto [sire, dam] = animal.parents;
      if ((sire >= 0 && enter(sire)) || (dam >= 0 && enter(dam))) continue;
      animal.isOpen = false;
      found.push_back(path_.back());
      path_.pop_back();
    }
  }

  void sortByGeneration() {
    ++visit_;
    for (int i = 0; i < size(); ++i) addAncestry(i, order_);
    generation_.assign(size(), 0);
    for (const int i : order_) {
      for (const int parent : animals_[i].parents) {
        if (parent >= 0) generation_[i] = std::max(generation_[i], generation_[parent] + 1);
      }
    }
    std::sort(order_.begin(), order_.end(),
              [&](int a, int b) { return std::pair(family(a), a) < std::pair(family(b), b); });
  }

  /// The offspring of one sire in one generation.
  std::pair<int, int> family(int i) const { return {generation_[i], animals_[i].parents[0]}; }

  void findInbreeding() {
    for (auto first = order_.begin(); first != order_.end();) {
      checkInterrupt();
      const auto end = std::find_if(first, order_.end(), [&](int i) { return family(i) != family(*first); });
      const int sire = animals_[*first].parents[0];
      if (sire >= 0 && std::any_of(first, end, [&](int i) { return animals_[i].parents[1] >= 0; }))
        relateToMates(sire, {first, end});
      for (; first != end; ++first) {
        Animal& animal = animals_[*first];
        if (sire >= 0 && animal.parents[1] >= 0)
          animal.variance += animals_[animal.parents[1]].relationship / 2;
        for (const int parent : animal.parents)
          animal.mendelian -= parent >= 0 ? animals_[parent].variance / 4 : 0;
        animal.mendelian = std::max(animal.mendelian, kLeastMendelianVariance);
      }
    }
  }

  /// One column of A, among the ancestors of the sire and of his mates: up the pedigree, and then down.
  void relateToMates(int sire, const std::vector<int>& offspring) {
    ++visit_;
    relatives_.clear();
    addAncestry(sire, relatives_);
    animals_[sire].share = 1;
    for (auto i = relatives_.rbegin(); i != relatives_.rend(); ++i) {
      for (const int parent : animals_[*i].parents) {
        if (parent >= 0) animals_[parent].share += animals_[*i].share / 2;
      }
    }
    for (const int i : offspring) {
      if (animals_[i].parents[1] >= 0) addAncestry(animals_[i].parents[1], relatives_);
    }
    for (const int i : relatives_) {
      Animal& animal = animals_[i];
      animal.relationship = std::exchange(animal.share, 0) * animal.mendelian;
      for (const int parent : animal.parents)
        animal.relationship += parent >= 0 ? animals_[parent].relationship / 2 : 0;
    }
  }

  void addPrecision(int i, Root& root) const {
    const Animal& animal = animals_[i];
    const std::array<int, 3> trio{i, animal.parents[0], animal.parents[1]};
    const std::array<double, 3> weights{1, -0.5, -0.5};
    for (size_t a = 0; a < 3; ++a) {
      for (size_t b = 0; b < 3; ++b) {
        if (trio[b] >= 0 && trio[a] >= trio[b])
          root.precision.emplace_back(trio[a], trio[b], weights[a] * weights[b] / animal.mendelian);
      }
    }
  }

  std::vector<Animal> animals_;
  std::vector<int> order_, generation_;
  std::vector<int> path_, relatives_;
  int visit_ = 0;
};

}  // namespace
}  // namespace detail

std::shared_ptr<const Relation> pedigreeRelation(const IndexVector& sires, const IndexVector& dams) {
  return detail::Lineage(sires, dams).relation();
}

}  // namespace merkit
