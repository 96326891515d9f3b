// Completion scripts, written from the command definitions. For a store's topics, tables and cursors
// they run `walctl completions SHELL --list`, and take each line as text, never as shell code.
import { listSettings } from "../../src/mod.ts";
import type { Command } from "./command.ts";
import { HELP_FLAG, operandsOf, shapeOf } from "./grammar.ts";

/** The names in a store that can be completed, by the word that stands for one in the help. */
export const STORED_NAMES = { T: "topics", TABLE: "tables", CURSOR: "cursors" } as const;

/** What to offer for a value: file names, names in the store, or these words, if there are any. */
type Offer = "files" | typeof STORED_NAMES[keyof typeof STORED_NAMES] | readonly string[];

const PATH_NAME = /\b(STORE|PATH|SEGMENT|FILE|F|DIR|SOURCE|DEST|COPY)\b/;

function offerFor(name: string, choices?: readonly string[]): Offer {
  if (choices) return choices;
  if (PATH_NAME.test(name)) return "files";
  if (name in STORED_NAMES) return STORED_NAMES[name as keyof typeof STORED_NAMES];
  return name.includes("|") ? name.split("|").filter((word) => /^[a-z]/.test(word)) : [];
}

function flagsOf(command: Command) {
  return [...command.flags, HELP_FLAG].map((flag) => {
    const { short, long, value: valueName, isOptional } = shapeOf(flag);
    const value = isOptional ? undefined : valueName;
    const names = [short, long].filter((name) => name !== undefined);
    return { names, help: flag.help, value, offer: offerFor(value ?? "", flag.choices) };
  });
}

function operandOffers(command: Command) {
  return operandsOf(command).map((operand) => {
    const isSetting = command.name === "config" && operand.name === "NAME";
    const choices = isSetting ? listSettings().map(({ name }) => name) : undefined;
    return { ...operand, offer: offerFor(operand.name, choices) };
  });
}

/** The words that may follow "walctl" (under "") and each group's name, with their summaries. */
function menusOf(commands: Command[]): Map<string, Map<string, string>> {
  const menus = new Map([["", new Map<string, string>()]]);
  for (const { name, summary } of commands) {
    const [first, second] = name.split(" ");
    if (second) menus.set(first, (menus.get(first) ?? new Map()).set(second, summary));
    menus.get("")!.set(first, second ? [...menus.get(first)!.keys()].join(", ") : summary);
  }
  return menus;
}

function quote(text: string): string {
  return `'${text.replaceAll("'", `'\\''`)}'`;
}

function bashOffer(offer: Offer): string {
  return offer === "files" ? "/" : typeof offer === "string" ? `@${offer}` : quote(offer.join(" "));
}

function bashCase(command: Command): string {
  const flags = flagsOf(command);
  const values = flags.flatMap(({ names, value, offer }) =>
    value ? names.map((name) => `${name} ${bashOffer(offer)}`) : []
  );
  const operands = operandOffers(command).map(({ offer }) => bashOffer(offer));
  return `    ${quote(`${command.name} `)}*)
      first=${command.name.split(" ").length + 1} operands=(${operands.join(" ")})
      flags=${quote(flags.flatMap(({ names }) => names).join(" "))}
      values=(${values.join(" ")}) ;;`;
}

function bashScript(commands: Command[]): string {
  const menus = [...menusOf(commands)].reverse().map(([group, words]) => {
    const flags = group ? "--help" : "--help --version";
    return `    ${group && quote(`${group} `)}*) first=${group ? 2 : 1} flags=${quote(flags)} ` +
      `operands=(${bashOffer([...words.keys()])}) ;;`;
  });
  return `# bash completion for walctl. An offer is a list of words, / for file names, or @ and what to list
# in the store.
_walctl() {
  local current=\${COMP_WORDS[COMP_CWORD]} first flags operands values=() offer word at pair
  case "\${COMP_WORDS[*]:1:COMP_CWORD-1} " in
${[...commands.map(bashCase), ...menus].join("\n")}
  esac
  # Bash splits --flag=value and http://host into several words; "joined" follows a split.
  local position=0 pending= joined= store=
  for ((at = first; at < COMP_CWORD; at++)); do
    word=\${COMP_WORDS[at]}
    if [[ $word == [=:] ]]; then joined=1; continue; fi
    if [[ $pending$joined ]]; then pending= joined=; continue; fi
    if [[ ! $flags || $word != -?* ]]; then
      ((position++)) || store=\${word/#\\~/$HOME}
      continue
    fi
    [[ $word == -- ]] && flags=
    for ((pair = 0; pair < \${#values[@]}; pair += 2)); do
      [[ $word == "\${values[pair]}" ]] && pending=1 offer=\${values[pair + 1]}
    done
  done
  if [[ $pending ]]; then current=\${current#=}
  elif [[ $current == -* ]]; then offer=$flags
  else offer=\${operands[position]-}
  fi
  COMPREPLY=()
  [[ $offer == / ]] && return
  compopt +o default 2>/dev/null
  if [[ $offer == @* ]]; then
    while IFS= read -r word; do
      printf -v word %q "$word"
      [[ $word == "$current"* ]] && COMPREPLY+=("$word")
    done < <(walctl completions bash --list "\${offer#@}" --store "$store" 2>/dev/null)
    return
  fi
  COMPREPLY=($(compgen -W "$offer" -- "$current"))
}
complete -o default -F _walctl walctl
`;
}

function zshValue(name: string, offer: Offer): string {
  const action = offer === "files"
    ? "_files"
    : typeof offer === "string"
    ? `{_walctl_names ${offer}}`
    : `(${offer.join(" ") || " "})`;
  return `:${name.replaceAll(":", "\\:")}:${action}`;
}

function zshCase(command: Command): string {
  const flags = flagsOf(command).flatMap(({ names, help, value, offer }) =>
    names.map((name) =>
      `(${names.join(" ")})${name}${!value ? "" : name.startsWith("--") ? "=" : "+"}` +
      `[${help.replace(/[[\]\\]/g, "\\$&")}]${value ? zshValue(value, offer) : ""}`
    )
  );
  const operands = operandOffers(command).map(({ name, repeated, offer }) =>
    (repeated ? "*" : "") + zshValue(name, offer)
  );
  const length = command.name.split(" ").length;
  return `    ${quote(`${command.name} `)}*)
      shift ${length} words; (( CURRENT -= ${length} ))
      _arguments -s -S : \\
        ${[...flags, ...operands].map(quote).join(" \\\n        ")} ;;`;
}

function zshScript(commands: Command[]): string {
  const menus = [...menusOf(commands)].map(([group, words]) => {
    const entries = [...words].map(([word, summary]) => quote(`${word}:${summary}`));
    return `    ${quote(`${group} `)})
      menu=(${entries.join("\n        ")})
      _describe command menu ;;`;
  });
  return `#compdef walctl
_walctl_names() {
  local store=\${(Q)line[1]}
  local -a names=(\${(f)"$(walctl completions zsh --list $1 --store "\${store/#\\~/$HOME}" 2>/dev/null)"})
  compadd -a names
}
_walctl() {
  local -a menu
  case "\${(j: :)words[2,CURRENT-1]} " in
${[...commands.map(zshCase), ...menus].join("\n")}
  esac
}
if [[ $funcstack[1] == _walctl ]]; then _walctl "$@"; else compdef _walctl walctl; fi
`;
}

function fishQuote(text: string): string {
  return `'${text.replace(/['\\]/g, "\\$&")}'`;
}

function fishOffer(offer: Offer, command: Command): string {
  const storeAt = command.name.split(" ").length + 2;
  if (typeof offer === "string" && offer !== "files") {
    return `-f -a '(__walctl_names ${offer} ${storeAt})'`;
  }
  return offer === "files" ? "-F" : offer.length > 0 ? `-f -a ${fishQuote(offer.join(" "))}` : "-f";
}

function fishLines(command: Command): string[] {
  const start = (pattern: string) =>
    `complete -c walctl -n ${fishQuote(`__walctl_after ${pattern}`)}`;
  const flags = flagsOf(command).map(({ names, help, value, offer }) => {
    const spelled = names.map((name) => name.replace(/^--/, "-l ").replace(/^-(.)$/, "-s $1"));
    const takes = value ? ` -r ${fishOffer(offer, command)}` : "";
    return `${start(`"${command.name} *"`)} ${spelled.join(" ")}${takes} -d ${fishQuote(help)}`;
  });
  const operands = operandOffers(command).filter(({ offer }) => offer.length > 0).map(({ offer }) =>
    `${start(`"${command.name} *"`)} ${fishOffer(offer, command)}`
  );
  return [...flags, ...operands];
}

function fishScript(commands: Command[]): string {
  const menus = [...menusOf(commands)].flatMap(([group, words]) =>
    [...words].map(([word, summary]) =>
      `complete -c walctl -n '__walctl_after "${group} "' -a ${word} -d ${fishQuote(summary)}`
    )
  );
  return `# fish completion for walctl
function __walctl_after --argument-names pattern
    set -l words (commandline -opc)
    string match -q -- $pattern "$words[2..-1] "
end
function __walctl_names --argument-names what at
    set -l words (commandline -opc | string match -v -- '-*')
    set -q words[$at]; or return
    walctl completions fish --list $what --store (string replace -r -- '^~' $HOME $words[$at]) 2>/dev/null
end
complete -c walctl -f
${[...menus, ...commands.flatMap(fishLines)].join("\n")}
`;
}

export const COMPLETION_SCRIPTS: Map<string, (commands: Command[]) => string> = new Map([
  ["bash", bashScript],
  ["zsh", zshScript],
  ["fish", fishScript],
]);
