package main

import (
	"context"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/net/logins"
)

// tabPatience is how long a completion waits for a server.
const tabPatience = 2 * time.Second

// offerCompletions derives them from the words that stand for arguments and
// flags' values in the help, so that a new command has them too.
func offerCompletions(cmd *cobra.Command) {
	for _, child := range cmd.Commands() {
		offerCompletions(child)
	}
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		word, _ := pflag.UnquoteUsage(f)
		if word == "HOST:PORT" && f.Name != "server" {
			word = "ADDRESS"
		}
		_ = cmd.RegisterFlagCompletionFunc(f.Name, func(cmd *cobra.Command, _ []string, _ string) ([]string, cobra.ShellCompDirective) {
			return complete(cmd, word)
		})
	})
	if cmd.HasSubCommands() || cmd.DisableFlagParsing {
		return
	}
	cmd.ValidArgsFunction = func(cmd *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
		word := argumentWord(cmd.Use, len(args))
		if word == "MOUNTPOINT" && cmd.Name() == "mount" {
			word = "DIR"
		}
		return complete(cmd, word)
	}
}

var (
	flagInUse = regexp.MustCompile(`--?[a-z0-9-]+( [A-Z][A-Z:,…]*| [a-z|]+)?`)
	wordInUse = regexp.MustCompile(`^[\[{(]*([\w:|]*)`)
)

// argumentWord returns what a command's form calls its argument at an index, or nothing if there is none.
func argumentWord(use string, index int) (word string) {
	for _, field := range strings.Fields(flagInUse.ReplaceAllString(use, ""))[1:] {
		if word = strings.Trim(wordInUse.FindStringSubmatch(field)[1], "|"); word == "" {
			continue
		} else if index--; index < 0 || strings.Contains(field, "...") {
			return word
		}
	}
	return ""
}

func complete(cmd *cobra.Command, word string) (offers []string, _ cobra.ShellCompDirective) {
	switch word {
	case "FILE", "PATH", "IMAGE", "SOURCE", "COMMAND":
		return nil, cobra.ShellCompDirectiveDefault
	case "DIR", "FOLDER", "DEVICE":
		return nil, cobra.ShellCompDirectiveFilterDirs
	case "MOUNTPOINT":
		offers = myMountPoints()
	case "HOST:PORT":
		offers = logins.Servers()
	case "VOLUME", "USER":
		offers = namesOnServer(cmd, word)
	default:
		if strings.Contains(word, "|") {
			offers = slices.DeleteFunc(strings.Split(word, "|"), func(choice string) bool { return choice == strings.ToUpper(choice) })
		}
	}
	// Others chose some of these names, and they go to a terminal.
	return slices.DeleteFunc(offers, func(offer string) bool { return cli.Safe(offer) != offer }), cobra.ShellCompDirectiveNoFileComp
}

// namesOnServer lists its volumes or its users, as far as it says in time.
func namesOnServer(cmd *cobra.Command, kind string) (names []string) {
	ctx, cancel := context.WithTimeout(cmd.Context(), tabPatience)
	defer cancel()
	t := &serverTarget{target: &target{ctx: ctx}}
	t.address, _ = cmd.Flags().GetString("server")
	t.keyFile, _ = cmd.Flags().GetString("key")
	_ = t.connected(ctx, func() error {
		if kind == "USER" {
			users, err := t.users()
			names = each(users, func(u listedUser) string { return u.Name })
			return err
		}
		volumes, err := t.volumes()
		names = each(volumes, func(v listedVolume) string { return v.Name })
		return err
	})
	return names
}
