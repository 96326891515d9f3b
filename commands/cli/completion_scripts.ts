// Completion scripts, written from the command definitions. They never run walctl or read a store.
import type { Command } from "./command.ts";
import { HELP_FLAG, operandsOf, shapeOf } from "./grammar.ts";

/** What to offer for a value: file names, or these words, of which there may be none. */
type Offer = "files" | readonly string[];

const PATH_NAME = /\b(STORE|PATH|SEGMENT|FILE|F|DIR|SOURCE|DEST|COPY)\b/;

function offerFor(name: string, choices?: readonly string[]): Offer {
  if (choices) return choices;
  if (PATH_NAME.test(name)) return "files";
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
    return { ...operand, offer: offerFor(operand.name) };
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
  return offer === "files" ? "/" : quote(offer.join(" "));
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
  return `# bash completion for walctl. An offer is a list of words, or / for file names.
_walctl() {
  local current=\${COMP_WORDS[COMP_CWORD]} first flags operands values=() offer word at pair
  case "\${COMP_WORDS[*]:1:COMP_CWORD-1} " in
${[...commands.map(bashCase), ...menus].join("\n")}
  esac
  # Bash splits --flag=value and http://host into several words; "joined" follows a split.
  local position=0 pending= joined=
  for ((at = first; at < COMP_CWORD; at++)); do
    word=\${COMP_WORDS[at]}
    if [[ $word == [=:] ]]; then joined=1; continue; fi
    if [[ $pending$joined ]]; then pending= joined=; continue; fi
    if [[ ! $flags || $word != -?* ]]; then position=$((position + 1)); continue; fi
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
  COMPREPLY=($(compgen -W "$offer" -- "$current"))
}
complete -o default -F _walctl walctl
`;
}

function zshValue(name: string, offer: Offer): string {
  const action = offer === "files" ? "_files" : `(${offer.join(" ") || " "})`;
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

function fishOffer(offer: Offer): string {
  return offer === "files" ? "-F" : offer.length > 0 ? `-f -a ${fishQuote(offer.join(" "))}` : "-f";
}

function fishLines(command: Command): string[] {
  const start = (pattern: string) =>
    `complete -c walctl -n ${fishQuote(`__walctl_after ${pattern}`)}`;
  const flags = flagsOf(command).map(({ names, help, value, offer }) => {
    const spelled = names.map((name) => name.replace(/^--/, "-l ").replace(/^-(.)$/, "-s $1"));
    const takes = value ? ` -r ${fishOffer(offer)}` : "";
    return `${start(`"${command.name} *"`)} ${spelled.join(" ")}${takes} -d ${fishQuote(help)}`;
  });
  const operands = operandOffers(command).filter(({ offer }) => offer.length > 0).map(({ offer }) =>
    `${start(`"${command.name} *"`)} ${fishOffer(offer)}`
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
complete -c walctl -f
${[...menus, ...commands.flatMap(fishLines)].join("\n")}
`;
}

export const COMPLETION_SCRIPTS: Map<string, (commands: Command[]) => string> = new Map([
  ["bash", bashScript],
  ["zsh", zshScript],
  ["fish", fishScript],
]);
