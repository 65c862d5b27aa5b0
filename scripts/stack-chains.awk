# SPDX-License-Identifier: MIT OR GPL-2.0
# Reads `objdump --disassemble --reloc --demangle --no-show-raw-insn` of the x86-64 module, and fails
# if a chain of its functions takes too much stack. The kernel's frames in between are not counted.

BEGIN {
    # Where a call through a pointer, or back from the kernel, can lead. Others leave the module.
    leads("^on_submit$", "::Disk<.*>::submit$")
    leads("^on_free_slot$", "::Disk<.*>::free_slot$")
    leads("^on_ioctl$", "::control::.*::ioctl$")
    leads("^on_data$", "::Watcher>::arrived$")
    leads("::Watcher>::arrived$", "::Listener>::arrived$")
    leads("^on_alarm$", "::Alarm>::new::ring")
    leads("^rmp_socket_read$", "^on_packet$")
    leads("^on_packet$", "::read_packets::on_packet")
    leads("::Dispatcher>::run_rounds$", "::Transport>::(flush|poll_faults)$")
    leads("::serve_lane$|::Donor>::start::", "::Transport>::reap$")
}

function leads(from, to) { rules++; rule_from[rules] = from; rule_to[rules] = to }
function fail(why) { print "rmp: error: " why >"/dev/stderr"; failed = 1 }
function link(from, to) { if (from != to && !((from, to) in linked)) { linked[from, to]; callee[from, ++callees[from]] = to } }

function number(hex,    value, i) {
    for (i = 1; i <= length(hex); i++) value = 16 * value + index("0123456789abcdef", substr(hex, i, 1)) - 1
    return value
}

# A branch's target is known only on the next line, which may be its relocation.
function settle() {
    if (target != "") link(name, target)
    target = ""; is_branch = 0
}

/^Disassembly of section / { section = substr($4, 1, length($4) - 1) }

/^[0-9a-f]+ <.*>:$/ {
    settle()
    name = substr($0, 19, length($0) - 20)
    own[name] += 0; at[section, number($1)] = name
    pushed = 8; reserved = 0; arguments = 0; in_prologue = 1
    next
}

$2 ~ /^R_X86_64_/ {
    if (!is_branch) next
    symbol = $0; sub(/^[^R]*R_X86_64_[A-Z0-9]+[ \t]+/, "", symbol); target = ""
    if (symbol ~ /^\.[a-z.]*text/) distant[name, symbol]
    else { sub(/[-+]0x[0-9a-f]+$/, "", symbol); target = symbol }
    settle()
    next
}

{
    settle()
    operation = $2 == "cs" ? $3 : $2
    if (operation ~ /^push/) { if (in_prologue) pushed += 8; else arguments += 8 }
    else if (operation ~ /^(sub|and)/ && $NF ~ /,%rsp$/) {
        if ($NF !~ /^\$0x/) fail(name " has a frame of no fixed size")
        bytes = substr($NF, 4, length($NF) - 8)
        # Alignment, and a frame of 128 bytes, are written as negative numbers.
        bytes = length(bytes) == 16 ? 65536 - number(substr(bytes, 13)) : number(bytes)
        if (in_prologue && operation ~ /^and/) pushed += bytes
        else if (operation ~ /^sub/ && $NF ~ /^\$0xffff/) bytes = 0
        else if (reserved == 0) { reserved = bytes; in_prologue = 0 }
        else arguments += bytes
    } else if (operation ~ /^add/ && $NF == "$0xffffffffffffff80,%rsp") { reserved += 128; in_prologue = 0 }
    if (pushed + reserved + arguments > own[name]) own[name] = pushed + reserved + arguments
    if (reserved > reserves[name]) reserves[name] = reserved
    if (operation ~ /^(call|j)/) {
        is_branch = 1
        if (operation ~ /^call/) arguments = in_prologue = 0
        if ($NF !~ /^\*/ && $0 !~ /\+0x[0-9a-f]+>$/) { target = substr($0, index($0, "<") + 1); sub(/>$/, "", target) }
    }
}

# The most that a function and its callees take, leaving out those that match `without`.
function depth(from, without,    i, to, bytes, most) {
    if ((from, without) in known) return known[from, without]
    if (from in open) { fail(from " may call itself"); return 0 }
    open[from]
    for (i = 1; i <= callees[from]; i++) {
        to = callee[from, i]
        # A panic ends the task anyway.
        if (!(to in own) || to ~ /panic|_fail(ed)?($|::)/ || (without != "" && to ~ without)) continue
        bytes = depth(to, without)
        if (bytes > most) { most = bytes; deepest[from, without] = to }
    }
    delete open[from]
    return known[from, without] = own[from] + most
}

function check(what, entry, without, limit,    from, worst, chain) {
    for (from in own)
        if (from ~ entry && (worst == "" || depth(from, without) > depth(worst, without))) worst = from
    if (worst == "") return fail("found no function for " what)
    printf "%5d of %5d bytes: %s\n", depth(worst, without), limit, what
    if (depth(worst, without) <= limit) return
    for (from = worst; from != ""; from = deepest[from, without]) chain = chain sprintf("\n%7d  %s", own[from], from)
    fail(what " takes too much stack:" chain)
}

END {
    settle()
    for (pair in distant) {
        split(pair, part, SUBSEP); split(part[2], place, /[-+]0x/)
        address = 4 + (part[2] ~ /-0x/ ? -1 : 1) * number(place[2])
        if ((place[1], address) in at) link(part[1], at[place[1], address])
    }
    for (i = 1; i <= rules; i++) {
        found = 0
        for (from in own) if (from ~ rule_from[i]) for (to in own) if (to ~ rule_to[i]) { link(from, to); found = 1 }
        if (!found) fail("no function " rule_from[i] " calls one " rule_to[i] " any longer")
    }

    for (from in reserves) if (reserves[from] > 3584) fail(from " has a frame of " reserves[from] " bytes, and the limit is 3584")
    check("a request from a shallow stack", "^on_submit$", "", 5632)
    check("a request from a deep stack", "^on_submit$", "::Dispatcher>::run_rounds$", 2304)
    check("the way from the dispatcher to a socket or an adapter", "::Dispatcher>::run_rounds$", "rmp_pager::", 3840)
    check("the freeing of a slot", "^on_free_slot$", "", 512)
    check("a softirq", "^on_data$", "::Transport>::(flush|poll_faults)$", 4352)
    check("the alarm", "^on_alarm$", "", 4352)
    # The deepest is the making of a device, which cannot swap.
    check("any thread or ioctl", "", "", 9728)
    exit failed
}
