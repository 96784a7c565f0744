# Installs or upgrades the agent on a fleet, which needs no network beyond SSH.
#
#   ansible-playbook -i inventory.yml playbook.yml -e blast_installer=$PWD/blast-monitor-0.1.0-py3.11-x86_64.tar
#
# Everything in site/HOST/, beside the inventory, is copied to /etc/blast-monitor on that host: settings,
# bundles, certificates, passwords. Each NAME.yaml there becomes the service blast-agent@NAME.
- name: Deploy blast-monitor
  hosts: blast
  become: true
  # One machine at a time, so that a bad release stops at the first.
  serial: 1
  vars:
    root: "{{ blast_root | default('') }}"
    site: "{{ inventory_dir }}/site/{{ inventory_hostname }}"
    cameras: "{{ query('fileglob', site + '/*.yaml') | map('basename') | map('splitext') | map('first') | sort }}"
  gather_facts: false
  tasks:
    - name: Install the release
      block:
        - name: Make a folder for the installer
          ansible.builtin.tempfile: {state: directory}
          register: scratch
          changed_when: false
        - name: Unpack the installer
          ansible.builtin.unarchive:
            src: "{{ blast_installer }}"
            dest: "{{ scratch.path }}"
            extra_opts: [--strip-components=1]
          changed_when: false
        - name: Run the installer
          ansible.builtin.command:
            argv: [sh, "{{ scratch.path }}/install.sh", --root, "{{ root }}/"]
          register: installer
          changed_when: "'already installed' not in installer.stdout"
      always:
        - name: Remove the installer
          ansible.builtin.file: {path: "{{ scratch.path }}", state: absent}
          when: scratch.path is defined
          changed_when: false

    - name: Copy the settings and bundles
      ansible.builtin.copy:
        src: "{{ site }}/"
        dest: "{{ root }}/etc/blast-monitor/"
        group: "{{ blast_group | default('blast') }}"
        mode: "0640"
        directory_mode: "0750"
      diff: false
      register: settings

    - name: Start each camera's agent, or reload it
      ansible.builtin.systemd:
        name: "blast-agent@{{ item }}"
        enabled: true
        state: "{{ 'reloaded' if settings.changed else 'started' }}"
      loop: "{{ cameras }}"
      tags: [services]
