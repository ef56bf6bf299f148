#include "client/ctl/command_line.h"

#include <algorithm>
#include <array>
#include <utility>
#include <vector>

#include <absl/strings/str_format.h>
#include <CLI/CLI.hpp>

#include "client/ctl/cluster/verbs.h"
#include "client/ctl/options.h"
#include "client/ctl/servers.h"
#include "client/ctl/text.h"
#include "client/load/workload.h"

namespace pangolin::ctl {
namespace {

constexpr const char* kFooter = R"(Examples:
  pangolinctl put greeting hello
  pangolinctl get greeting
  pangolinctl --server 127.0.0.1:7400 status

Run 'pangolinctl VERB --help' for a verb's options and examples.

Exit status: 0 fine, 1 failure, 2 usage, 3 key not found, 4 server unreachable,
5 degraded, 6 data loss.)";

auto Within(uint64_t least, uint64_t most, decltype(&ParseNumber) parse = ParseNumber) {
  return [=](const std::string& text) -> absl::StatusOr<uint64_t> {
    absl::StatusOr<uint64_t> number = parse(text);
    if (!number.ok() || (*number >= least && *number <= most)) return number;
    return absl::InvalidArgumentError(
        absl::StrFormat("%s is not from %d to %d", text, least, most));
  };
}

// CLI11 takes "++" for the end of a verb, so `put KEY ++` would store standard input, and in a list
// it takes [a,b] for two keys. It gets such words with a NUL, which no real argument can hold.
std::string Shielded(std::string word) {
  if (word == "++" || (word.starts_with('[') && word.ends_with(']'))) word += '\0';
  return word;
}

void Unshield(CLI::App& app) {
  for (CLI::Option* option : app.get_options()) {
    option->transform([](const std::string& word) { return word.substr(0, word.find('\0')); });
  }
}

// The arguments, last first, with those that CLI11 would misread put another way.
std::vector<std::string> WordsForCli11(int argc, const char* const* argv) {
  std::vector<std::string> words;
  bool options_ended = false;
  for (int i = 1; i < argc; ++i) {
    const std::string_view word = argv[i];
    options_ended = options_ended || word == "--";
    if (!options_ended && word.starts_with("--") && word.find('=') == word.size() - 1) {
      // It would take the next word for the value of `--prefix=`.
      words.emplace_back(word.substr(0, word.size() - 1));
      words.emplace_back();
    } else {
      words.push_back(Shielded(std::string(word)));
    }
  }
  std::reverse(words.begin(), words.end());
  return words;
}

// An empty one would mean "now", which a script's unset variable must not.
absl::StatusOr<std::string> ParsePosition(const std::string& text) {
  absl::StatusOr<std::string> bytes = ParseHex(text);
  if (bytes.ok() && !bytes->empty()) return bytes;
  return absl::InvalidArgumentError("'" + text + "' is not a position that watch has printed");
}

Invocation Help(std::string text) {
  Invocation invocation;
  invocation.help = std::move(text);
  return invocation;
}

class Parser {
 public:
  Parser() {
    app_.set_version_flag("--version", "pangolinctl " PANGOLIN_VERSION);
    app_.footer(kFooter);
    app_.require_subcommand(0, 1);
    app_.get_formatter()->label("SUBCOMMAND", "VERB");
    app_.get_formatter()->column_width(28);
    common_.AddTo(app_);
    AddPut();
    AddGet();
    AddDelete();
    AddScan();
    AddCount();
    AddWatch();
    AddImport();
    AddHealthVerbs();
    AddUpkeepVerbs();
    AddClusterVerb(app_, arguments_, command_);
    AddInject();
    AddBench();
    Unshield(app_);
    for (CLI::App* verb : app_.get_subcommands({})) {
      common_.AddTo(*verb);
      Unshield(*verb);
      for (CLI::App* action : verb->get_subcommands({})) {
        common_.AddTo(*action);
        Unshield(*action);
      }
    }
  }

  absl::StatusOr<Invocation> Parse(int argc, const char* const* argv) {
    try {
      app_.parse(WordsForCli11(argc, argv));
    } catch (const CLI::CallForHelp&) {
      return AnswerCallForHelp(argc, argv);
    } catch (const CLI::CallForVersion& version) {
      return Help(std::string(version.what()) + "\n");
    } catch (const CLI::ParseError& error) {
      return UsageError(error.what());
    }
    if (command_ == nullptr) return UsageError("a verb is needed, such as put, get or status");
    if (absl::Status invalid = RestoreBytes(); !invalid.ok()) return invalid;
    if (arguments_.connection.timeout.count() == 0)
      return UsageError("--timeout must be above zero");
    if (absl::Status invalid = common_.Apply(); !invalid.ok()) return invalid;
    return Invocation{.command = command_, .arguments = arguments_};
  }

 private:
  // Help exits with 0, which a script would take for a put or a delete that was done.
  [[nodiscard]] absl::StatusOr<Invocation> AnswerCallForHelp(int argc,
                                                             const char* const* argv) const {
    const std::vector<CLI::App*> verbs = app_.get_subcommands();
    const CLI::Option* key = verbs.empty() ? nullptr : verbs.front()->get_option_no_throw("KEY");
    const bool has_key = key != nullptr && key->count() > 0;
    const bool in_place_of_data = key != nullptr && verbs.front()->get_help_ptr()->count() > 0;
    Invocation help = Help(app_.help());
    for (int i = 1; i < argc && std::string_view(argv[i]) != "--"; ++i) {
      const std::string word = argv[i];
      absl::Status unclear = UsageError(
          "'" + word +
          "' may be data or a call for help; put -- before data that begins with a dash");
      if (word == "-h" && in_place_of_data) {
        help.mistake = unclear;
        break;
      }
      // CLI11 also reads -hXYZ as -h and more.
      const bool exact = word == "-h" || word == "--help";
      if (exact ? has_key : word.starts_with("-h") || word.starts_with("--help=")) return unclear;
    }
    return help;
  }

  [[nodiscard]] absl::Status UsageError(const std::string& message) const {
    const std::vector<CLI::App*> verbs = app_.get_subcommands();
    const std::string verb = verbs.empty() ? "" : verbs.front()->get_name() + " ";
    return absl::InvalidArgumentError(message + " (see 'pangolinctl " + verb + "--help')");
  }

  absl::Status RestoreBytes() {
    client::ScanOptions& scan = arguments_.scan;
    std::vector<std::string*> texts = {&arguments_.key, &scan.prefix, &scan.start_key,
                                       &scan.end_key};
    for (std::string& key : arguments_.keys) texts.push_back(&key);
    if (arguments_.value) texts.push_back(&*arguments_.value);
    if (arguments_.bench.prefix) texts.push_back(&*arguments_.bench.prefix);
    for (std::string* text : texts) {
      if (!arguments_.hex) continue;
      absl::StatusOr<std::string> bytes = ParseHex(*text);
      if (!bytes.ok()) return bytes.status();
      *text = *std::move(bytes);
    }
    return absl::OkStatus();
  }

  CLI::App& AddVerb(const std::string& name, Command command, const std::string& summary,
                    const std::string& footer) {
    return *app_.add_subcommand(name, summary)
                ->group("Verbs")
                ->footer(footer)
                ->callback([this, command] { command_ = command; });
  }

  void AddKey(CLI::App& verb) {
    verb.add_option("KEY", arguments_.key, "1 B to 4 KiB")->required()->type_name("");
  }

  CLI::Option* AddIfVersion(CLI::App& verb) {
    return AddParsed(verb, "--if-version", "N", arguments_.expected_version, ParseNumber,
                     "Only if the key is at this version, which --json shows");
  }

  void AddPut() {
    CLI::App& verb = AddVerb("put", RunPut, "Store a value, durably", R"(Examples:
  pangolinctl put greeting hello
  pangolinctl put session/7 alice --ttl 30m --if-absent
  pangolinctl put logo --file logo.png
  gzip -c notes | pangolinctl put notes.gz
  pangolinctl put -- --odd-key --odd-value)");
    AddKey(verb);
    CLI::Option* value =
        verb.add_option_function<std::string>(
                "VALUE", [this](const std::string& text) { arguments_.value = text; },
                "Up to 64 MiB; without it, all of standard input")
            ->type_name("");
    verb.add_option("-f,--file", arguments_.file, "Take the value from a file")
        ->type_name("PATH")
        ->excludes(value);
    AddParsed(verb, "--ttl", "TIME", arguments_.ttl, ParseMillis,
              "Let the key expire after this long, such as 90s or 7d");
    CLI::Option* if_version = AddIfVersion(verb);
    verb.add_flag_callback(
            "--if-absent", [this] { arguments_.expected_version = 0; },
            "Only if the key does not exist")
        ->excludes(if_version);
  }

  void AddGet() {
    AddKey(AddVerb("get", RunGet, "Print a value",
                   R"(A pipe or file gets the exact bytes. A terminal gets binary data escaped.

Examples:
  pangolinctl get greeting
  pangolinctl get logo > logo.png
  pangolinctl get greeting --json | jq .version)"));
  }

  std::array<CLI::Option*, 3> AddBounds(CLI::App& verb) {
    client::ScanOptions& scan = arguments_.scan;
    return {verb.add_option("--prefix", scan.prefix, "Only keys that begin so")->type_name("KEY"),
            verb.add_option("--start", scan.start_key, "Only this key and those above")
                ->type_name("KEY"),
            verb.add_option("--end", scan.end_key, "Only keys below this one")->type_name("KEY")};
  }

  void AddDelete() {
    CLI::App& verb =
        AddVerb("del", RunDelete, "Delete keys, or a range of them",
                R"(Each key is deleted by itself, so a failure may leave some. For a range or
several keys it prints how many went.

Examples:
  pangolinctl del greeting
  pangolinctl del lock --if-version 42
  pangolinctl del a b c
  pangolinctl del --prefix session/)");
    CLI::Option* key = verb.add_option("KEY", arguments_.keys, "1 B to 4 KiB each")->type_name("");
    // It never gets a word. Without it CLI11 ends the verb at a "--" that follows a key.
    verb.add_option("MORE")->group("");
    CLI::Option* if_version = AddIfVersion(verb);
    CLI::Option* all = verb.add_flag("--all", arguments_.all, "Every key of the store");
    const std::array bounds = AddBounds(verb);
    for (CLI::Option* bound : bounds) bound->excludes(key, if_version, all);
    all->excludes(key, if_version);
    verb.callback([this] { ChooseDelete(); });
  }

  void ChooseDelete() {
    const std::vector<std::string>& keys = arguments_.keys;
    const client::ScanOptions& scan = arguments_.scan;
    if (keys.empty() && !arguments_.all && (scan.prefix + scan.start_key + scan.end_key).empty()) {
      throw CLI::ValidationError("KEY is required, or a bound that is not empty, or --all");
    }
    if (keys.size() > 1 && arguments_.expected_version) {
      throw CLI::ValidationError("--if-version goes with one key");
    }
    command_ = keys.empty() ? RunDeleteRange : RunDelete;
  }

  void AddCount() {
    AddBounds(AddVerb("count", RunCount, "Print how many keys there are", R"(Examples:
  pangolinctl count
  pangolinctl count --prefix user/)"));
  }

  void AddWatch() {
    CLI::App& verb = AddVerb(
        "watch", RunWatch, "Print changes as they happen",
        R"(Prints a line for each: put, delete or expire, a tab, and then as scan does. It runs
until it is stopped, and then names a position. --json also prints them as they come.

Examples:
  pangolinctl watch --prefix config/ --existing
  pangolinctl watch --json --resume "$position")");
    AddBounds(verb);
    CLI::Option* existing =
        verb.add_flag("--existing", arguments_.with_existing, "First what is there, as puts");
    AddParsed(verb, "--resume", "POSITION", arguments_.resume_after, ParsePosition,
              "Go on where an earlier watch left off")
        ->excludes(existing);
    verb.add_flag("--keys-only", arguments_.scan.keys_only, "Leave out the values");
  }

  void AddImport() {
    AddVerb("import", RunImport, "Store the keys and values that scan has printed",
            R"(It takes either form, and JSON keeps expiry. Lines that scan printed with --hex and
without --json need --hex here too. It stops at the first bad line.

Examples:
  pangolinctl import users.txt
  pangolinctl scan --json | pangolinctl --server other:7379 import -)")
        .add_option("FILE", arguments_.file, "A file, or - for standard input")
        ->required()
        ->type_name("");
  }

  void AddScan() {
    CLI::App& verb =
        AddVerb("scan", RunScan, "List keys and values in key order",
                R"(Prints a line for each key: the key, a tab and the value, both escaped.

Examples:
  pangolinctl scan --prefix user/
  pangolinctl scan --start a --end n --keys-only
  pangolinctl scan --prefix log/ --reverse --limit 10 --json)");
    client::ScanOptions& scan = arguments_.scan;
    AddBounds(verb);
    AddParsed(verb, "--limit", "N", scan.limit, ParseNumber, "At most this many; default all");
    verb.add_flag("--reverse", scan.reverse, "From the highest key down");
    verb.add_flag("--keys-only", scan.keys_only, "Leave out the values");
  }

  void AddHealthVerbs() {
    AddVerb("status", OnOneServer<RunStatus>, "Show the pool's health, and what to do about it",
            R"(Exits with 0 if the pool is healthy, 5 if degraded or read-only, 6 if data is lost.

Examples:
  pangolinctl status
  pangolinctl status --json | jq .space.free_bytes)");
    AddVerb("scrub", OnOneServer<RunScrub>, "Verify and repair the whole pool now",
            R"(The server goes on serving. Exits as 'status' would afterwards.

Examples:
  pangolinctl scrub
  pangolinctl scrub --json | jq .repaired)");
    CLI::App& events = AddVerb("events", OnOneServer<RunEvents>,
                               "List recent faults and repairs, newest first", R"(Examples:
  pangolinctl events --limit 5)");
    AddParsed(events, "--limit", "N", arguments_.limit, ParseNumber,
              "At most this many; default 100");
    CLI::App& lost =
        AddVerb("lost", OnOneServer<RunLost>, "List keys that are damaged beyond repair",
                R"(A scrub finds them all. Putting or deleting one clears it. Exits with 6 if any.

Examples:
  pangolinctl lost
  pangolinctl lost --hex | xargs -rn1 pangolinctl del --hex)");
    AddParsed(lost, "--limit", "N", arguments_.limit, ParseNumber,
              "At most this many; default 1000, up to 10000");
    AddVerb("accept-loss", OnOneServer<RunAcceptLoss>, "Give up for good what cannot be read",
            R"(Pages that the disk does not give back are cleared, and keys whose records may be
lost read as missing from then on. This cannot be undone, so check the disk first.
It takes as long as a scrub, and exits as 'status' would afterwards.

Examples:
  pangolinctl accept-loss)");
  }

  void AddUpkeepVerbs() {
    CLI::App& grow =
        AddVerb("grow", OnOneServer<RunGrow>, "Add protected space to the pool while it serves",
                R"(A pool grows by 64 MiB or more, and never shrinks.

Examples:
  pangolinctl grow 2GiB)");
    AddParsed(grow, "SIZE", "", arguments_.pool_bytes, ParsePoolSize, "The new total, such as 2GiB")
        ->required();
    AddVerb("backup", OnOneServer<RunBackup>, "Copy the store as it is now, while writes go on",
            R"(FILE appears only once it is whole and durable. Exits with 6, and keeps FILE, if lost
keys had to be left out. 'pangolin-pool restore' loads it.

Examples:
  pangolinctl backup monday.backup
  pangolinctl backup - | zstd > monday.backup.zst)")
        .add_option("FILE", arguments_.file, "A new file, or - for standard output")
        ->required()
        ->type_name("");
  }

  void AddInject() {
    CLI::App& verb =
        AddVerb("inject", OnOneServer<RunInject>, "Damage the pool for real, as a drill",
                R"(Needs a server that runs with --allow-fault-injection. Two faults in one parity
column, with no read or scrub between them, lose data.

Examples:
  pangolinctl inject --key greeting --kind media-error
  pangolinctl inject --region parity --length 4KiB --seed 7)");
    CLI::Option* key =
        verb.add_option("--key", arguments_.key, "Hit this key's stored value")->type_name("KEY");
    CLI::Option* region =
        verb.add_option_function<std::string>(
                "--region", [this](const std::string& text) { arguments_.region = text; },
                "Hit a random place in use in this region")
            ->type_name("NAME")
            ->check(CLI::IsMember(
                {"superblock", "log", "allocator", "index", "value", "parity", "free-space"}));
    CLI::Option* offset = AddParsed(verb, "--offset", "N", arguments_.offset, ParseBytes,
                                    "Hit this byte of the pool");
    verb.add_option("--kind", arguments_.fault_kind,
                    "Erase pages and make them fault, or change bytes silently (the default)")
        ->type_name("KIND")
        ->check(CLI::IsMember({"media-error", "scribble"}));
    AddParsed(verb, "--length", "N", arguments_.length_bytes, ParseBytes,
              "Bytes to hit; default a page for a media error, 8 for a scribble");
    AddParsed(verb, "--seed", "N", arguments_.seed, ParseNumber, "Repeat a random choice");
    verb.callback([this, key, region, offset] {
      if (key->count() + region->count() + offset->count() != 1) {
        throw CLI::ValidationError("exactly one of --key, --region and --offset is needed");
      }
      command_ = OnOneServer<RunInject>;
    });
  }

  void AddBench() {
    CLI::App& verb =
        AddVerb("bench", RunBench, "Measure throughput and latency",
                R"(Stores keys that are the prefix and ten digits, then runs a workload on them, and
checks every read. It writes no other key. The workloads are YCSB's, and two more:
  a  50% get, 50% put    c  get alone                 e  95% scan, 5% insert
  b  95% get, 5% put     d  95% get, 5% insert        f  50% get, 50% get and then put
  get, put               that operation alone

Examples:
  pangolinctl bench --clean
  pangolinctl bench --workload put --keys 1000000 --duration 5s
  pangolinctl bench --workload b --unary --rate 10000 --json | jq .p99_micros)");
    BenchArguments& bench = arguments_.bench;
    verb.add_option("--workload", bench.workload, "Default a")
        ->type_name("NAME")
        ->check(CLI::IsMember({"a", "b", "c", "d", "e", "f", "get", "put"}).description(""));
    verb.add_option("--distribution", bench.distribution,
                    "uniform (default for get and put) or zipfian (for a to f)")
        ->type_name("NAME")
        ->check(CLI::IsMember({"uniform", "zipfian"}).description(""));
    verb.add_option("--prefix", bench.prefix, "Of its keys; default bench/")->type_name("KEY");
    AddParsed(verb, "--keys", "N", bench.keys, Within(1, load::kMaxKeys), "Default 100000");
    AddParsed(verb, "--value-size", "N", bench.value_bytes,
              Within(load::kMinValueBytes, client::kMaxValueBytes, ParseBytes),
              "Bytes, or such as 4KiB; default 100");
    AddParsed(verb, "--duration", "TIME", bench.duration, ParseMillis,
              "Default 10s; 0 only stores the keys");
    verb.add_flag("--unary", bench.unary, "Make a call for each operation, instead of pipelining");
    AddParsed(verb, "--streams", "N", bench.streams, Within(1, 1000), "Pipelines; default 4");
    AddParsed(verb, "--batch", "N", bench.batch, Within(1, 10'000),
              "Operations a message; default 64");
    AddParsed(verb, "--in-flight", "N", bench.in_flight, Within(1, 1000),
              "Messages on each stream (default 1), or unary calls (64)");
    AddParsed(verb, "--rate", "N", bench.rate, Within(1, 1'000'000'000),
              "Operations a second; by default as fast as they are answered");
    AddParsed(verb, "--repair-rate", "N", bench.repair_rate, Within(1, 100'000),
              "Damage and read one more key, N times a second");
    AddParsed(verb, "--seed", "N", bench.seed, ParseNumber, "Repeat the random choices");
    verb.add_flag("--no-load", bench.no_load, "Use the keys that an earlier run stored");
    verb.add_flag("--no-check", bench.no_check, "Accept any value, as from a mock server");
    verb.add_flag("--clean", bench.clean, "Delete the keys at the end");
  }

  CLI::App app_{"Talks to a Pangolin server.", "pangolinctl"};
  Arguments arguments_;
  CommonOptions common_{arguments_};
  Command command_ = nullptr;
};

}  // namespace

absl::StatusOr<Invocation> ParseCommandLine(int argc, const char* const* argv) {
  return Parser().Parse(argc, argv);
}

}  // namespace pangolin::ctl
