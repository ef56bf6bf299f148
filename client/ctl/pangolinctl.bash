# shellcheck shell=bash
# Bash completion for pangolinctl. It never calls the server.

_pangolinctl() {
  local current=${COMP_WORDS[COMP_CWORD]} previous=${COMP_WORDS[COMP_CWORD - 1]}
  local verbs='put get del scan count watch import status scrub events lost accept-loss grow'
  verbs+=' backup cluster inject bench'
  local actions='init status handover remove force-primary' action=''
  local words='--help --server --timeout --hex --json' verb='' word
  words+=' --tls --tls-ca --tls-cert --tls-key --tls-server-name --token-file --insecure'
  COMPREPLY=()

  # Bash splits --option=value into three words.
  if [[ $current == = ]]; then
    current=''
  elif [[ $previous == = ]]; then
    previous=${COMP_WORDS[COMP_CWORD - 2]}
  fi

  for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    if [[ $verb == cluster && -z $action && " $actions " == *" $word "* ]]; then action=$word; fi
    if [[ -z $verb && " $verbs " == *" $word "* ]]; then verb=$word; fi
  done

  case $verb in
    '') words+=' --version' ;;
    put) words+=' --file --ttl --if-version --if-absent' ;;
    del) words+=' --if-version --prefix --start --end --all' ;;
    count) words+=' --prefix --start --end' ;;
    watch) words+=' --prefix --start --end --existing --resume --keys-only' ;;
    scan) words+=' --prefix --start --end --limit --reverse --keys-only' ;;
    events | lost) words+=' --limit' ;;
    inject) words+=' --key --region --offset --kind --length --seed' ;;
    bench)
      words+=' --workload --distribution --prefix --keys --value-size --duration --unary --streams'
      words+=' --batch --in-flight --rate --repair-rate --seed --no-load --no-check --clean'
      ;;
  esac

  case $action in
    status) words+=' --verify' ;;
    force-primary) words+=' --accept-data-loss' ;;
  esac

  case $previous in
    -f | --file | --tls-ca | --tls-cert | --tls-key | --token-file) words='' ;;
    --kind) words='media-error scribble' ;;
    --workload) words='a b c d e f get put' ;;
    --distribution) words='uniform zipfian' ;;
    --region) words='superblock log allocator index value parity free-space' ;;
    -s | --server | --timeout | --ttl | --if-version | --prefix | --start | --end | --limit | \
      --key | --offset | --length | --seed | --keys | --value-size | --duration | --streams | \
      --batch | --in-flight | --rate | --repair-rate | --tls-server-name | --resume)
      return
      ;;
    *)
      if [[ -z $verb && $current != -* ]]; then words=$verbs; fi
      if [[ $verb == cluster && -z $action && $current != -* ]]; then words=$actions; fi
      if [[ ($verb == backup || $verb == import) && $current != -* ]]; then words=''; fi
      ;;
  esac
  if [[ -n $words ]]; then
    mapfile -t COMPREPLY < <(compgen -W "$words" -- "$current")
  else
    compopt -o filenames 2>/dev/null
    mapfile -t COMPREPLY < <(compgen -f -- "$current")
  fi
}

complete -F _pangolinctl pangolinctl
