# Installs or upgrades the agent on a fleet of hosts. They need no network access beyond SSH.
#
#   ansible-playbook -i inventory.yml playbook.yml -e blast_installer=$PWD/blast-monitor-0.2.0-py3.11-x86_64.tar
#
# Everything in site/HOST/, beside the inventory, is copied to /etc/blast-monitor on that host: settings,
# bundles, certificates, passwords. Each NAME.yaml there becomes the service blast-agent@NAME.
# Without blast_installer, only those files are rolled out: a new bundle, say.
- name: Deploy blast-monitor
  hosts: blast
  become: true
  # One machine at a time, so that a bad release, bundle or setting stops at the first.
  serial: 1
  any_errors_fatal: true
  vars:
    root: "{{ blast_root | default('') }}"
    site: "{{ inventory_dir }}/site/{{ inventory_hostname }}"
    cameras: "{{ query('fileglob', site + '/*.yaml') | map('basename') | map('splitext') | map('first') | sort }}"
  gather_facts: false
  tasks:
    - name: Install the release, and check the new files with it
      block:
        - name: Make a scratch folder
          ansible.builtin.tempfile: {state: directory}
          register: scratch
          changed_when: false
        - name: Unpack the installer
          ansible.builtin.unarchive:
            src: "{{ blast_installer }}"
            dest: "{{ scratch.path }}"
            extra_opts: [--strip-components=1]
          when: blast_installer is defined
          changed_when: false
        - name: Run the installer
          ansible.builtin.command:
            argv: [sh, "{{ scratch.path }}/install.sh", --root, "{{ root }}/"]
          when: blast_installer is defined
          register: installer
          changed_when: "'already installed' not in installer.stdout"
        - name: Bring the new files over
          ansible.builtin.copy: {src: "{{ site }}/", dest: "{{ scratch.path }}/site/", mode: "0600"}
          diff: false
          changed_when: false
        - name: Check the settings and bundles
          ansible.builtin.script: >-
            check-site.sh {{ ([scratch.path + '/site', root] + cameras) | map('quote') | join(' ') }}
          changed_when: false
      always:
        - name: Remove the scratch folder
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
      register: agents
      tags: [services]

    # Only a running agent can tell that a bundle does not fit its camera. So wait, and then compare each agent's
    # status with `item.status`, which is from before the reload.
    - name: Let the agents settle
      ansible.builtin.wait_for: {timeout: "{{ blast_settle_s | default(10) }}"}
      when: settings.changed
      tags: [services]

    - name: Stop at an agent that the new files have blinded
      ansible.builtin.command:
        argv: [systemctl, show, --value, --property=StatusText, "blast-agent@{{ item.item }}"]
      loop: "{{ agents.results }}"
      loop_control: {label: "{{ item.item }}"}
      when: settings.changed
      register: now
      changed_when: false
      failed_when: >-
        'reload failed' in now.stdout or
        (now.stdout is match('blind') and item.status.StatusText | default('') is match('watching|learning|idle|alarm'))
      tags: [services]
