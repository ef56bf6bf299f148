// The order in which a list of nodes is asked for the primary. It does no I/O and reads no clock.
#pragma once

#include <chrono>
#include <cstddef>
#include <optional>
#include <string>
#include <vector>

#include "client/deadline.h"

namespace pangolin::client {

// It goes in rounds, which ask each node once. Only listed nodes are ever asked, so a server cannot
// send the client's token elsewhere.
class Search {
 public:
  struct Step {
    size_t node = 0;
    bool direct = true;    // else the node is to pass calls on
    bool patient = false;  // nobody was reached in a whole round, perhaps for want of time
    std::chrono::milliseconds pause{0};
  };

  explicit Search(std::vector<std::string> addresses);

  [[nodiscard]] const std::string& address(size_t node) const { return addresses_[node]; }

  // `node` did not serve. `hint` is the primary's address if it refused, and empty if it knew none.
  Step After(size_t node, const std::optional<std::string>& hint, Deadline now);
  // A node has served, so the next failure begins a new search.
  void Reset();
  // The search goes on from a new round, with short pauses.
  void Resume();

 private:
  struct Round {
    std::vector<bool> asked;
    bool reached_any = false;
    std::optional<size_t> named;      // the last listed node that a hint named
    std::optional<size_t> informant;  // the last node that knew a primary
  };

  [[nodiscard]] std::optional<size_t> Find(const std::string& hint) const;
  Step EndRound(size_t last, Deadline now);

  const std::vector<std::string> addresses_;
  Round round_;
  std::optional<Deadline> began_;
  std::chrono::milliseconds pause_{0};
  bool patient_ = false;
};

}  // namespace pangolin::client
