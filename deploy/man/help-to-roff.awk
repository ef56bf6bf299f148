# Turns CLI11's help into roff. A form feed ends each text: the program's, and then each verb's.
# help2man knows nothing of verbs.

function roff(text) {
  gsub(/\\/, "\\e", text)
  gsub(/-/, "\\-", text)
  gsub(/'/, "\\(aq", text)
  return text ~ /^\./ ? "\\&" text : text
}

function heading(text) {
  sub(/:$/, "", text)
  print is_verb ? ".PP\n" roff(text) ":" : ".SS " roff(text)
}

# An option, argument or verb. A long term has its meaning on the next line. Returns its last line.
function entry(i,    term, meaning, key) {
  term = substr(line[i], 3)
  if (line[i + 1] ~ /^        /) {
    meaning = line[++i]
  } else {
    term = substr(line[i], 3, column - 3)
    meaning = substr(line[i], column)
  }
  sub(/ +$/, "", term)
  sub(/^ +/, "", meaning)
  key = term
  sub(/ .*/, "", key)
  if (is_verb && key in common) return i
  if (!is_verb) common[key] = 1
  if (pending != "") heading(pending)
  pending = ""
  sub(/,--/, ", --", term)
  print ".TP\n\\fB" roff(term) "\\fR\n" roff(meaning)
  return i
}

function convert(    i, usage, summary, in_list, new_paragraph) {
  for (i = 1; i <= count; i++) {
    if (line[i] ~ /^  -h,--help/) column = index(line[i], "Print")
    if (line[i] ~ /^Usage: / && !usage) usage = i
  }
  if (!usage || !column) {
    print "the help of " program " has an unknown form" > "/dev/stderr"
    exit 1
  }
  summary = line[1]
  sub(/\.$/, "", summary)
  sub(/^Usage: /, "", line[usage])
  sub(/^[^ ]*\//, "", line[usage])
  if (is_verb) {
    if (!verbs++) print ".SH VERBS"
    print ".SS " roff(line[usage]) "\n" roff(summary) "."
  } else {
    print ".SH NAME\n" program " \\- " roff(tolower(substr(summary, 1, 1)) substr(summary, 2))
    print ".SH SYNOPSIS\n" roff(line[usage]) "\n.SH DESCRIPTION"
  }
  for (i = usage + 1; i <= count; i++) {
    if (line[i] == "") {
      in_list = 0
      new_paragraph = 1
    } else if (line[i] ~ /^Examples?:$/) {
      heading(line[i])
    } else if (line[i - 1] == "" && line[i] ~ /^[^ ].*:$/ && line[i + 1] ~ /^  /) {
      # The heading waits for an entry, since a verb may have only the common ones.
      pending = line[i]
      in_list = 1
    } else if (in_list) {
      i = entry(i)
    } else if (line[i] ~ /^  /) {
      print ".EX\n" roff(line[i]) "\n.EE"
    } else {
      print (new_paragraph ? ".PP\n" : "") roff(line[i])
      new_paragraph = 0
    }
  }
}

$0 != "\f" { line[++count] = $0 }
$0 == "\f" {
  convert()
  split("", line)
  count = 0
  is_verb = 1
}
