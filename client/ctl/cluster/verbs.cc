#include "client/ctl/cluster/verbs.h"

#include <string>

namespace pangolin::ctl {
namespace {

// The man page has this, but not each action's own help.
constexpr const char* kClusterFooter =
    R"('status' exits with 0 if there are no problems, and with 5 if there are. The others
exit with 0 once they are done, and print the status. 'init' and 'force-primary' act
on the node that they talk to, so they take one address and no list.

Examples:
  pangolinctl cluster init --server db1:7379
  pangolinctl cluster status --server db1,db2,db3
  pangolinctl cluster status --verify
  pangolinctl cluster handover db2
  pangolinctl cluster remove db3
  pangolinctl cluster force-primary --accept-data-loss --server db1:7379)";

}  // namespace

void AddClusterVerb(CLI::App& app, Arguments& arguments, Command& command) {
  CLI::App& cluster = *app.add_subcommand("cluster", "Set up, show and change a cluster")
                           ->group("Verbs")
                           ->footer(kClusterFooter)
                           ->require_subcommand(0, 1);
  cluster.callback([&cluster] {
    if (!cluster.get_subcommands().empty()) return;
    throw CLI::ValidationError("one of init, status, handover, remove and force-primary is needed");
  });
  const auto add = [&](const char* name, Command run, const char* summary, const char* footer) {
    return cluster.add_subcommand(name, summary)
        ->group("Actions")
        ->footer(footer)
        ->callback([&command, run] { command = run; });
  };
  const auto add_node = [&](CLI::App* action) {
    action->add_option("NODE", arguments.node, "Its name, as 'cluster status' shows it")
        ->required()
        ->type_name("");
  };

  add("init", RunClusterInit, "Make this node's data the cluster's",
      R"(Run it once, on one node. Nodes with empty pools then join by themselves.

Examples:
  pangolinctl cluster init --server db1:7379)");
  add("status", RunClusterStatus, "Show the nodes, what is wrong and what to run next",
      R"(Exits with 0 if there are no problems, and with 5 if there are.

Examples:
  pangolinctl cluster status
  pangolinctl cluster status --json | jq -r .primary)")
      ->add_flag("--verify", arguments.verify, "Also compare every key of the nodes in sync");
  add_node(add("handover", RunClusterHandover, "Make NODE the primary, losing nothing",
               R"(The node must be in sync.

Examples:
  pangolinctl cluster handover db2)"));
  add_node(add("remove", RunClusterRemove, "Take NODE out of the cluster for good",
               R"(Its pool cannot join again. At least two nodes must stay in sync.

Examples:
  pangolinctl cluster remove db3)"));
  add("force-primary", RunClusterForcePrimary, "Make this node the primary, whatever it has missed",
      R"(For when no node that was in sync will come back. Answered writes that this node
lacks are lost, on the other nodes too. This cannot be undone.

Examples:
  pangolinctl cluster force-primary --accept-data-loss --server db1:7379)")
      ->add_flag("--accept-data-loss")
      ->description("Give up the writes that this node lacks")
      ->required()
      ->disable_flag_override();
}

}  // namespace pangolin::ctl
