#!/bin/bash
# Cleans up after one test: when its input closes, on SIGTERM, or at the time limit.
directory=$1 group=$2 limit_seconds=$3

end_everything() {
    kill -KILL -- "-$group"
    # Forcing also ends mounts that went to the background, and so left the group.
    findmnt --list --noheadings --output TARGET | tac | while IFS= read -r target; do
        if [[ $target == "$directory"/* ]]; then
            umount --no-canonicalize --force --lazy "$target"
        fi
    done
} 2>/dev/null

trap 'end_everything; rm -rf --one-file-system "$directory"' EXIT
trap exit TERM

read -r -t "$limit_seconds"
if (($? > 128)); then
    echo "The test ran for over $limit_seconds s, so its processes were killed." >&2
    end_everything
    read -r # The test still wants the logs.
fi
