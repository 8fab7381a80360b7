package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/jobs"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/trees"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
)

func run(cmd *cobra.Command, o options, chosen []jobs.Job) (err error) {
	ctx, progress := cmd.Context(), cli.NewProgress(cmd.ErrOrStderr())
	defer progress.Done()
	show := func(news string) {
		progress.Done()
		progress.Update(news)
	}
	var pair trees.Pair
	if slices.ContainsFunc(chosen, func(j jobs.Job) bool { return !j.Treeless }) {
		if pair, err = o.findTrees(ctx, show); err != nil {
			return err
		}
	}
	binary, remove, err := o.findCfs(ctx)
	if err != nil {
		return err
	}
	defer remove()
	cluster, err := rig.NewCluster(ctx, binary, o.scratch)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()

	l := &lab.Lab{Cluster: cluster, Trees: pair, MountFlags: o.mountFlags, Progress: show}
	results := &report.Report{Date: time.Now().UTC().Truncate(time.Second), Setting: o.describeSetting(ctx, pair)}
	for _, job := range chosen {
		outcome := job.Run(l, o.runs)
		if err := ctx.Err(); err != nil {
			return err
		}
		progress.Done()
		results.Jobs = append(results.Jobs, outcome)
		if !o.json {
			err = outcome.WriteTable(cmd.OutOrStdout())
		}
		// Saved after each job, so that an interrupt loses only one.
		if err == nil && o.out != "" {
			err = results.Save(o.out)
		}
		if err != nil {
			return err
		}
	}
	if o.json {
		err = json.NewEncoder(cmd.OutOrStdout()).Encode(results)
	}
	return errors.Join(err, results.Err())
}

func (o *options) findTrees(ctx context.Context, progress func(string)) (trees.Pair, error) {
	if o.trees != "" {
		return trees.Find(o.trees)
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return trees.Pair{}, err
	}
	return trees.Fetch(ctx, filepath.Join(cache, "cfsbench"), progress)
}

// findCfs returns the program to measure, and what to call when done with it.
func (o *options) findCfs(ctx context.Context) (binary string, remove func(), err error) {
	if o.cfs != "" {
		binary, err = exec.LookPath(o.cfs)
		return binary, func() {}, err
	}
	if self, err := os.Executable(); err == nil {
		if binary, err := exec.LookPath(filepath.Join(filepath.Dir(self), "cfs")); err == nil {
			return binary, func() {}, nil
		}
	}
	dir, err := os.MkdirTemp("", "cfsbench-")
	if err != nil {
		return "", nil, err
	}
	remove = func() { _ = os.RemoveAll(dir) }
	if binary, err = rig.Build(ctx, dir); err != nil {
		remove()
		return "", nil, fmt.Errorf("%w; name one with --cfs", err)
	}
	return binary, remove, nil
}

var processorName = regexp.MustCompile(`model name\s*: (.*)`)

func (o *options) describeSetting(ctx context.Context, pair trees.Pair) map[string]string {
	setting := map[string]string{"cores": fmt.Sprint(runtime.NumCPU()), "mount flags": strings.Join(o.mountFlags, " ")}
	if pair.Current != "" {
		setting["current tree"], setting["stale tree"] = filepath.Base(pair.Current), filepath.Base(pair.Stale)
	}
	cpus, _ := os.ReadFile("/proc/cpuinfo")
	if name := processorName.FindSubmatch(cpus); name != nil {
		setting["processor"] = string(name[1])
	}
	ask := func(key, program string, args ...string) {
		if output, err := exec.CommandContext(ctx, program, args...).Output(); err == nil {
			setting[key], _, _ = strings.Cut(string(output), "\n")
		}
	}
	ask("kernel", "uname", "-sr")
	ask("scratch file system", "findmnt", "-no", "FSTYPE", "-T", o.scratch)
	for _, peer := range allPeers {
		ask(peer, peer, "--version")
	}
	return setting
}
